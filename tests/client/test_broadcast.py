"""`compression.downlink` on real devices, which hold the model and get only its change."""

from contextlib import suppress

import pytest
from harness import LocalGrid, events, model_distance

from client.device import Device
from common.errors import RunError
from server.app import serve
from server.records.folder import RunFolder

WORDS = (
    "compression.downlink=int4",
    "train.steps=2",
    "rounds=4",
    "uplink.payload_bits=model",
    "uplink.deadline_ms=auto",
    "downlink.rate_bps_hz=2",
    "radio.receive_circuit_w=0.1",
)


@pytest.mark.parametrize("more", [(), ("network.candidates=4",)])
def test_devices_get_the_change_and_give_the_simulations_model(more, bench, play):
    orders = []
    folder = bench.play(*WORDS, *more, meddle=lambda order, work: orders.append(order) or work())
    simulated = play(*WORDS, *more)
    assert model_distance(folder, simulated) == 0 and not events(folder)
    assert folder.rows("nodes") == simulated.rows("nodes")
    whole = [order for order in orders if len(order.weights) == folder.facts["update_bits"] / 8]
    assert len(whole) == sum(row["caught_up"] for row in folder.rows("rounds")) < len(orders)
    assert all(7 * len(o.weights) < len(whole[0].weights) for o in orders if o not in whole)


@pytest.mark.parametrize("held", [lambda weights: b"", lambda weights: bytes(len(weights))])
def test_a_relay_that_has_lost_the_model_catches_up_within_the_round(
    held, bench, play, fixed_tree, monkeypatch
):
    take_part = Device.take_part

    def forgetful(device, order):
        if (order.node, order.round) == (1, 3):
            device._weights = held(device._weights)
        return take_part(device, order)

    monkeypatch.setattr(Device, "take_part", forgetful)
    words = *WORDS, *fixed_tree([-1, 0, 1, 1, -1, 4])
    folder, simulated = bench.play(*words), play(*words)
    assert model_distance(folder, simulated) == 0 and not events(folder)
    assert [row["caught_up"] for row in folder.rows("rounds")] == [6, 0, 1, 0]
    pairs = zip(folder.rows("nodes"), simulated.rows("nodes"), strict=True)
    dearer = [a for a, b in pairs if a["overhead_energy_j"] > b["overhead_energy_j"]]
    assert [(row["node"], row["round"]) for row in dearer] == [("S1", 3)]


def test_a_resumed_testbed_gives_the_simulations_model(bench, play, monkeypatch):
    commit = RunFolder.commit

    def failing(folder, checkpoint, *rest):
        if checkpoint.round == 3:
            raise RunError("the disk is full")
        commit(folder, checkpoint, *rest)

    with monkeypatch.context() as patch, suppress(RunError):
        patch.setattr(RunFolder, "commit", failing)
        bench.play(*WORDS)
    folder = RunFolder(bench.home / "run")
    assert folder.last_round() == 2
    serve(LocalGrid(node_configs=list(bench.grid.nodes.values())), folder, testbed=True)
    assert model_distance(folder, play(*WORDS)) == 0
    assert [row["caught_up"] for row in folder.rows("rounds")] == [6, 0, 6, 0]
