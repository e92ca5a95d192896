"""The user's strategy stays theirs: its loop, its attributes, and the messages that it sends."""

import copy
import inspect

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg, Result
from foreign import NODES, OPTIMAL, Federation, record, total, values
from helpers import close

import relayfl
from relayfl import OverRelays
from relayfl.report.page import report_on
from server.records.folder import RunFolder


def stepping(content, node):
    arrays = {"w": values(content["arrays"])["w"] + content["config"].get("step", 1.0)}
    return {"arrays": record(arrays), "metrics": MetricRecord({"num-examples": 20})}


def zeros():
    return record({"w": np.zeros(10, "f4")})


class Halving(FedAvg):
    step, rounds_run, settings = 1.0, 0, "mine"

    def set_step(self, step):
        self.step = step

    def one_round(self, grid, number, arrays):
        messages = self.configure_train(number, arrays, ConfigRecord({"step": self.step}), grid)
        arrays, self.metrics = self.aggregate_train(number, grid.send_and_receive(messages))
        self.step, self.rounds_run = self.step / 2, number
        return arrays

    def start(self, grid, arrays, most, *, least_step=0):
        for number in range(1, most + 1):
            if self.step >= least_step:
                arrays = self.one_round(grid, number, arrays)
        return arrays


def test_its_own_start_runs_over_the_relays_and_its_attributes_are_reachable(tmp_path):
    inner, grid = Halving(), Federation(reply=stepping)
    over = OverRelays(inner, [*OPTIMAL, f"out={tmp_path}"])
    over.set_step(4.0)
    close(values(over.start(grid, zeros(), 9, least_step=1))["w"], 7, 1e-6)
    assert over.rounds_run == 3 and over.metrics["relays"] and over.settings == "mine"
    assert over.metrics["uncharged_messages"] == over.metrics["uncharged_replies"] == 0
    assert len(relayfl.load(tmp_path).links) == 3 * NODES and RunFolder(tmp_path).is_finished()
    assert "configure_train" not in vars(inner) and "send_and_receive" not in vars(grid)

    over.fraction_train, over.extra = 0.5, 1
    assert (inner.fraction_train, inner.extra) == (0.5, 1)
    del over.extra
    with pytest.raises(AttributeError, match="'Halving' object has no attribute 'extra'"):
        _ = over.extra


def test_rounds_that_another_of_its_methods_plays_are_one_run(tmp_path):
    over, arrays = OverRelays(Halving(), [*OPTIMAL, f"out={tmp_path}", "rounds=2"]), zeros()
    grid = Federation(reply=stepping)
    for number in (1, 2):
        arrays = over.one_round(grid, number, arrays)
    assert [row["participants"] for row in relayfl.load(tmp_path).rounds] == [NODES, NODES]


def test_a_start_that_calls_flowers_keeps_its_scores_and_can_copy_itself(wrapped):
    class Keeping(FedAvg):
        def start(self, *arguments, **options):
            self.result = super().start(*arguments, **options)
            return self.result

        def aggregate_train(self, server_round, replies):
            self.kept = list(vars(copy.deepcopy(self)))
            return super().aggregate_train(server_round, replies)

    start = {"evaluate_fn": lambda number, arrays: MetricRecord({"accuracy": number / 10})}
    result, run = wrapped(inner := Keeping(), start=start)
    assert result is inner.result and "aggregate_train" not in inner.kept
    assert [row["accuracy"] for row in run.rounds] == [0.1, 0.2, 0.3] and not run.events


class ProbesFirst(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        grid.send_and_receive(super().configure_train(server_round, arrays, config, grid))
        return super().configure_train(server_round, arrays, config, grid)


class ProbesAfter(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.probe = lambda: grid.send_and_receive(
            messages=FedAvg.configure_train(self, server_round, arrays, config, grid)
        )
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        self.probe()
        return super().aggregate_train(server_round, replies)


class ProbesLast(FedAvg):
    def start(self, grid, initial_arrays, num_rounds):
        result = super().start(grid, initial_arrays, num_rounds)
        content = RecordDict({"arrays": result.arrays, "config": ConfigRecord()})
        for _ in range(num_rounds):
            grid.send_and_receive(Message(content, id_, "train") for id_ in grid.get_node_ids())
        return result


@pytest.mark.parametrize("kind", [ProbesFirst, ProbesAfter, ProbesLast])
def test_the_result_the_log_and_the_report_say_what_it_sent_itself(kind, wrapped, said):
    result, run = wrapped(kind(), grid=Federation(reply=stepping), arrays=zeros())
    metrics = result.train_metrics_clientapp.values()
    uncharged = [sum(each[f"uncharged_{key}"] for each in metrics) for key in ("replies", "bytes")]
    assert (
        uncharged == [3 * NODES, 2 * 3 * NODES * 40]
        and total(run.rounds, "participants") == 3 * NODES
    )
    sentence = "24 messages that the strategy sent itself and 24 replies, 1.92 kB in all"
    assert sentence in said() and sentence in report_on([run.folder], None).read_text()


def test_a_start_that_skips_the_steps_is_wholly_uncharged_and_says_so(said):
    class Alone(FedAvg):
        def start(self, grid, arrays):
            grid.send_and_receive(FedAvg.configure_train(self, 1, arrays, ConfigRecord(), grid))
            return Result()

    result = OverRelays(Alone(), OPTIMAL).start(Federation(reply=stepping), zeros())
    assert result.train_metrics_clientapp[0]["uncharged_replies"] == NODES
    assert "In this run, 8 messages" in said()


def test_the_wrappers_own_arguments_can_be_inspected():
    names = "strategy overrides average weight_key flops_per_sample roll_call"
    assert list(inspect.signature(OverRelays).parameters) == names.split()
