"""A round that loses updates while the edge server stands still is replayed."""

import threading
from collections import Counter

import pytest
from harness import LocalGrid, events, model_distance, statuses

from common.errors import RunError
from server.engine.rounds import MAX_REPLAYS
from server.records.folder import RunFolder

# The ES must stand still for over half a child's timeout, and here does so for a whole wait.
TIMEOUTS = "runtime.child_timeout_s=4", "runtime.reply_timeout_s=6"


@pytest.fixture
def freeze(monkeypatch):
    """Each call makes the ES's next look for replies hang."""
    pull, frozen, over = LocalGrid.pull_messages, threading.Event(), threading.Event()

    def hanging_pull(grid, ids):
        if not frozen.is_set():
            return pull(grid, ids)
        frozen.clear()
        over.wait(300)
        return []

    monkeypatch.setattr(LocalGrid, "pull_messages", hanging_pull)
    yield frozen.set
    over.set()


def test_a_replayed_round_gives_the_run_that_never_stalled(bench, play, freeze):
    words = "rounds=3", "compression.method=topk", "compression.downlink=int4", "train.steps=2"
    visits = Counter()

    def meddle(instruction, work):
        visits[instruction.name, instruction.round] += 1
        if (instruction.name, instruction.round) == ("S0", 2) and visits["S0", 2] == 1:
            freeze()
        return work()

    folder, simulated = bench.play(*words, *TIMEOUTS, meddle=meddle), play(*words)
    assert [visits["S0", round_] for round_ in (1, 2, 3)] == [1, 2, 1]
    (event,) = events(folder).splitlines()
    assert event.startswith("2: the edge server stood still for") and "sent again" in event
    assert model_distance(folder, simulated) == 0
    assert all(folder.rows(name) == simulated.rows(name) for name in ("links", "nodes"))
    assert [row["caught_up"] for row in folder.rows("rounds")] == [6, 0, 0]


def test_a_relay_that_dies_during_the_stall_is_planned_around(bench, freeze):
    def meddle(instruction, work):
        if instruction.name == "S2" and 2 in bench.stacks:
            freeze()
            bench.stop(2)
        return work()

    folder = bench.play("rounds=1", *TIMEOUTS, meddle=meddle)
    assert {n: s for n, s in statuses(folder).items() if s != "aggregated"} == {"S2": "offline"}
    assert "stood still" in events(folder) and "S2 is offline" in events(folder)


def test_replays_are_bounded_and_the_spoilt_round_is_not_recorded(bench, freeze, monkeypatch):
    monkeypatch.setattr("server.transports.testbed._UNNOTICED_STALL_S", 0)
    attempts = set()

    def meddle(instruction, work):
        attempts.add(instruction.attempt)
        freeze()

    words = "runtime.child_timeout_s=0.2", "runtime.reply_timeout_s=2"
    with pytest.raises(RunError, match=f"stood still.* also in {MAX_REPLAYS} replays"):
        bench.play(*words, "network.nodes=1", nodes=[0], meddle=meddle)
    assert len(attempts) == 1 + MAX_REPLAYS and RunFolder(bench.home / "run").last_round() == 0
