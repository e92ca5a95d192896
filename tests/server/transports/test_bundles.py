"""How simulated nodes share Flower's messages must not show in a run's results."""

import pytest
from harness import LocalGrid, events, model_distance, prepared, statuses

from client import bundle
from common.protocol import bundles
from common.protocol.flower_records import from_content
from server.app import serve

PARENTS = [1, 2, 3, -1, 3, 4, 4, -1, 7, 7, -1, 10, 11, -1]  # four hops deep
WORK = "network.nodes=14", "compression.method=topk", "data.max_samples=20"


class CountingGrid(LocalGrid):
    def __init__(self, **options):
        super().__init__(**options)
        self.bundles = []

    def push_messages(self, messages):
        for message in messages:
            self.bundles.append(list(bundles.unpack_instructions(from_content(message.content))))
        return super().push_messages(messages)


@pytest.fixture
def played(small, fixed_tree, tmp_path, monkeypatch):
    def run(turn_s=1e9, most_bytes=10**9, **options):
        monkeypatch.setattr(bundle, "TURN_S", turn_s)
        monkeypatch.setattr(bundles, "MOST_BYTES", most_bytes)
        path = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        folder = prepared(path, *small, *WORK, *fixed_tree(PARENTS))
        serve(grid := CountingGrid(**options), folder)
        return folder, grid

    return run


def record(folder):
    rounds = [row | {"wall_s": 0} for row in folder.rows("rounds")]
    memory = {p.relative_to(folder.path): p.read_bytes() for p in folder.path.glob("memory/*/*")}
    return rounds, memory, *(folder.rows(name) for name in ("links", "nodes", "events"))


def outcomes(grid):
    return [bundles.unpack_answers(from_content(reply.content)) for reply in grid.received]


def test_any_bundling_gives_the_same_run_bit_for_bit(played):
    whole, grid = played(supernodes=1)
    assert [len(each) for each in grid.bundles] == [14, 14] and record(whole)[1]

    shared, grid = played(supernodes=4)
    assert any(order.updates for each in grid.bundles for order in each)
    cut_short, grid = played(turn_s=0, supernodes=2)  # so a timeout is one node's
    assert len(grid.bundles[0]) > 1 and {len(each) for each in outcomes(grid)} == {1}
    one_each, grid = played(most_bytes=1)
    assert {len(each) for each in grid.bundles} == {1}
    for other in (shared, cut_short, one_each):
        assert model_distance(whole, other) == 0 and record(whole) == record(other)


def test_a_reply_is_closed_when_it_is_full(played, monkeypatch):
    orders = played(supernodes=1)[1].bundles[0]
    one_nodes = bundles.size_of(bundle.play(orders[:1])[orders[0].node])
    monkeypatch.setattr(bundles, "MOST_BYTES", int(2.5 * one_nodes))
    assert len(bundle.play(orders)) == 3


def test_a_node_that_raises_costs_its_bundle_nothing(played):
    def meddle(order, work):
        if order.round == 1 and order.height == 0 and (not victims or order.name in victims):
            victims.add(order.name)
            raise ValueError("sensor\nunplugged")
        return work()

    victims = set()
    folder, apart = played(supernodes=1, meddle=meddle)[0], played(most_bytes=1, meddle=meddle)[0]
    (victim,) = victims
    assert events(folder) == f"1: {victim} dropped out: sensor unplugged"
    assert {n: s for n, s in statuses(folder).items() if s != "aggregated"} == {victim: "failed"}
    assert model_distance(folder, apart) == 0 and record(folder) == record(apart)
