"""Replies may be models, steps or gradients."""

import numpy as np
import pytest
from flwr.app import Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from foreign import OPTIMAL, Federation, record, values
from helpers import close

from relayfl import OverRelays
from server.round.planning import plan_round

START, NUDGE = np.random.default_rng(0).normal(size=(2, 200))
BEST = START + 0.01 * NUDGE


class Adds(FedAvg):
    """It adds `rate` times the mean reply."""

    rate = 1

    def configure_train(self, server_round, arrays, config, grid):
        self.w = values(arrays)["w"]
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        mean, metrics = super().aggregate_train(server_round, replies)
        return record({"w": self.w + self.rate * values(mean)["w"]}), metrics


def federation(reply_to):
    def reply(content, node):
        arrays = record({"w": reply_to(values(content["arrays"])["w"], node)})
        return {"arrays": arrays, "metrics": MetricRecord({"num-examples": 20})}

    return Federation(reply=reply)


def final(strategy, overrides, reply_to, start=START, rounds=10, **options):
    over = OverRelays(strategy, overrides, **options)
    return values(over.start(federation(reply_to), record({"w": start}), rounds).arrays)["w"]


@pytest.mark.parametrize("start", [START, np.zeros(200)], ids=["trained", "zero"])
@pytest.mark.parametrize(
    ("method", "average", "rate"),
    [("int4", None, 1), ("int4", True, -0.1), ("fp16", True, 1), ("topk", None, 1)],
)
def test_steps_and_gradients_converge_as_they_do_uncompressed(method, average, rate, start):
    strategy = Adds(fraction_evaluate=0)
    strategy.rate = rate
    words = [*OPTIMAL, f"compression.method={method}", "compression.topk_fraction=0.5"]
    model = final(strategy, words, lambda w, _: 0.3 * (BEST - w) / rate, start, average=average)
    assert np.std(model - BEST) < 1.2 * 0.7**10 * np.std(start - BEST)


def test_a_deferred_step_is_added_as_a_step(deep, monkeypatch):
    def delaying(*arguments):
        round_ = plan_round(*arguments)
        round_.late[1] = round_.number == 1
        return round_

    for module in ("run", "planning"):
        monkeypatch.setattr(f"relayfl.wrapper.{module}.plan_round", delaying)
    words = [*deep, "stragglers.late=defer"]
    model = final(
        Adds(fraction_evaluate=0), words, lambda w, _: 0.01 * NUDGE, rounds=2, average=True
    )
    close(model - START, 0.02 * NUDGE, 1e-6)


def test_each_nodes_change_is_from_the_model_that_it_was_sent(deep):
    class Personal(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            for message in super().configure_train(server_round, arrays, config, grid):
                id_ = message.metadata.dst_node_id
                own = record({"w": START + grid.configs[id_]["partition-id"] * NUDGE})
                yield Message(RecordDict({"arrays": own}), id_, "train")

    words = [*deep, "compression.method=int4"]
    model = final(Personal(fraction_evaluate=0), words, lambda w, _: w + 1e-3 * START, rounds=1)
    assert np.abs(model - (1.001 * START + 3.5 * NUDGE)).max() < 1e-3


@pytest.mark.parametrize("size", [1e-8, 1e-2, 1e6])
def test_steps_beyond_the_range_of_fp16_are_named_with_the_cure(size, said):
    final(Adds(), [*OPTIMAL, "compression.method=fp16"], lambda w, _: size * NUDGE, rounds=1)
    assert ("Use int8" in said()) == (size != 1e-2)


@pytest.mark.parametrize(("mask", "average"), [(0, True), (100, True), (100, False)])
def test_noise_that_drowns_the_change_is_named_with_its_cure(mask, average, deep, said):
    def masked(w, node):
        return w + 0.01 * NUDGE + mask * (-1) ** node * np.random.default_rng(node // 2).random(200)

    final(FedAvg(), [*deep, "compression.method=int8"], masked, rounds=1, average=average)
    assert ("use compression.method=none" in said()) == bool(mask)
