"""`train.steps` and `compression.downlink`: what nodes do, and what it costs."""

from collections import Counter

import numpy as np
import pytest
from composing import compose_settings
from harness import Crash, model_distance, play_locally, prepared
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

import relayfl
from client.training import batches_by_step, cached_model
from common.errors import RunError
from common.learning.compression import Codec
from common.settings import Compression, Train
from server.energy.accounting import account_energy, total_energy_j
from server.optimizer import encoded_step
from server.records.checkpoint import read_checkpoint
from server.records.folder import RunFolder
from server.round.planning import plan_round
from server.round.scenario import load_scenario

BROADCAST = (
    "compression.downlink=int4",
    "uplink.payload_bits=model",
    "uplink.deadline_ms=auto",
    "round_deadline_s=auto",
    "downlink.rate_bps_hz=2",
    "radio.receive_circuit_w=0.1",
)
LISTENING_J_PER_BIT = 0.1 / (2 * 100e6)


@given(st.integers(1, 40), st.integers(1, 50), st.integers(1, 5), st.integers(1, 9))
def test_steps_go_through_all_samples_before_any_comes_again(count, size, steps, rounds):
    options, seen = Train(batch_size=size, steps=steps), Counter(dict.fromkeys(range(count), 0))
    for round_ in range(1, rounds + 1):
        batches = [batch.tolist() for batch in batches_by_step(count, options, 7, round_, 3)]
        assert [len(batch) for batch in batches] == [min(size, count)] * steps
        for batch in batches:
            seen.update(batch)
            assert max(seen.values()) - min(seen.values()) <= 1


def test_each_seed_node_and_pass_has_its_own_order():
    def order(seed, round_, node):
        return str(*batches_by_step(30, Train(batch_size=30, steps=1), seed, round_, node))

    assert len({order(0, 1, 0), order(1, 1, 0), order(0, 2, 0), order(0, 1, 1)}) == 4


def test_steps_are_charged_for_the_samples_that_they_train_on(play):
    words = "train.steps=3", "train.batch_size=40", "rounds=1", "round_deadline_s=auto"
    folder = play(*words, "cpu.samples_per_s=100", "cpu.power_w=2")
    samples = np.array([row["samples"] for row in folder.rows("floor")[:-1]])
    assert samples.min() < 40 < samples.max()
    spent_j = [row["compute_energy_j"] for row in folder.rows("nodes")]
    close(spent_j, 3 * np.minimum(samples, 40) / 100 * 2)


def test_a_board_takes_its_fixed_time_for_each_step(small, caplog):
    words = "train.steps=4", "train.batch_size=10", "cpu.flops_per_s=1e30", "cpu.batch_s=0.25"
    scenario = load_scenario(compose_settings([*small, *words, "cpu.power_w=3", "cpu.idle_w=1"]))
    close(account_energy(plan_round(scenario, 1)).compute_j, 4 * 0.25 * 3)
    assert "train.epochs has no effect" in caplog.text


def test_one_step_on_all_samples_is_one_epoch(play):
    words = "train.batch_size=70", "model.dropout=0"
    assert model_distance(play(*words, "train.steps=1"), play(*words)) < 1e-5


@pytest.mark.parametrize("method", ["int4", "topk"])
def test_what_a_broadcast_leaves_out_goes_into_later_ones(method):
    codec, rng = Codec(Compression(method=method), 600, 0), np.random.default_rng(0)
    held, wanted = np.zeros(600, np.float32), rng.normal(size=600).astype(np.float32)
    payload, first, unsent = encoded_step(held, wanted, codec, rng)
    assert np.array_equal(first, codec.decode(payload)) and abs(unsent).max() > 0.1
    for _ in range(20):
        _, first, unsent = encoded_step(first, first + unsent, codec, rng)
    close(first, wanted, 1e-3)


def test_all_train_from_the_same_weights_and_the_es_keeps_the_rest(play):
    orders, words = [], ("compression.downlink=topk", "scheduler=ideal")
    folder = play(*words, meddle=lambda order, work: orders.append(order) or work())
    assert len(orders) == 12 and len({(o.round, o.weights) for o in orders}) == 2
    first, second = (np.frombuffer(order.weights, "<f4") for order in (orders[0], orders[-1]))
    parameters = cached_model(orders[0].settings_json).codec.parameters
    assert (first != second)[:parameters].sum() == np.ceil(0.05 * parameters)

    plain, folder = play("scheduler=ideal", "rounds=1"), play(*words, "rounds=1")
    exact, ours = (read_checkpoint(f.path / "checkpoint.safetensors") for f in (plain, folder))
    assert np.array_equal(ours.weights, second)
    assert abs(ours.weights + ours.moments["unsent"] - exact.weights).max() < 1e-7


def test_a_node_that_was_not_selected_pays_for_the_whole_model(play):
    words = *BROADCAST, "compression.method=int4", "network.candidates=4", "rounds=5"
    folder = play(*words)
    change_bits = folder.facts["update_bits"]
    whole_bits = play(*BROADCAST, "rounds=1").facts["update_bits"]
    before, kinds = set(), Counter()
    for totals in folder.rows("rounds"):
        rows = [row for row in folder.rows("nodes") if row["round"] == totals["round"]]
        spent_j = {r["node"]: r["overhead_energy_j"] for r in rows if r["status"] == "aggregated"}
        for node, own_j in spent_j.items():
            bits = change_bits * (totals["round"] > 1) + whole_bits * (node not in before)
            close(own_j, bits * LISTENING_J_PER_BIT)
            kinds[bits] += 1
        assert totals["caught_up"] == len(spent_j.keys() - before)
        planned = account_energy(plan_round(folder.scenario(), totals["round"]))
        close(planned.spent_j.sum(), total_energy_j(totals))
        before = spent_j.keys()
    assert len(kinds) == 3


def test_a_node_that_scores_hears_every_change(play):
    folder = play(*BROADCAST, "data.on_nodes=true", "network.candidates=2", "rounds=3")
    assert [row["caught_up"] for row in folder.rows("rounds")] == [6, 0, 0]


def test_the_others_wait_while_a_node_catches_up(small):
    def duration_s(*more):
        words = [*small, *BROADCAST, "network.candidates=3", "network.selection=round_robin"]
        report = relayfl.plan(np.full((6, 7), -60.0), [*words, "round=2", *more])
        return report["duration_s"]

    scenario = load_scenario(compose_settings([*small, *BROADCAST]))
    close(duration_s() - duration_s("compression.downlink=none"), scenario.downlink_s, 1e-6)


def test_a_resumed_run_equals_an_unbroken_one(play, small, tmp_path):
    words = *BROADCAST, "train.steps=2", "server.optimizer=adam", "network.candidates=4", "rounds=5"
    folder = prepared(tmp_path / "broken", *small, *words)

    def lose_a_worker(order, work):
        if order.round == 4:
            raise Crash
        return work()

    with pytest.raises(RunError, match="worker was lost"):
        play_locally(folder, meddle=lose_a_worker)
    resumed, unbroken = play_locally(RunFolder(folder.path)), play(*words)
    assert model_distance(resumed, unbroken) == 0
    assert resumed.rows("nodes") == unbroken.rows("nodes")
