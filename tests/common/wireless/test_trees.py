"""Trees of any depth, from the plan's check to the new model."""

import numpy as np
import pytest
from harness import model_distance, statuses
from helpers import NOISE_W, REAL_RADIO, close, configured, drawn
from hypothesis import given
from hypothesis import strategies as st

from common.errors import PlanError, UpdateError
from common.protocol.messages import Update, check_group
from common.wireless.floor import ES
from common.wireless.plan import (
    LEFT_OUT,
    children_first,
    depths,
    packet_count,
    quickest_paths,
    reachable,
    subtrees,
)
from common.wireless.pricing import check_parents, price
from server.round.scenario import load_scenario
from server.scheduling.schedule import plan_tree

FIVE_HOPS = [ES, 0, 1, 2, 3, 1]


def path(parent, node):
    seen = []
    while node >= 0 and node not in seen:
        seen.append(node)
        node = parent[node]
    return seen if node == ES else []


@given(st.integers(1, 12).flatmap(lambda n: st.tuples(*[st.integers(-2, n - 1)] * n)))
def test_tree_arithmetic_against_walking_each_path(parents):
    parent = np.array(parents)
    paths = [path(parent, node) for node in range(len(parent))]
    assert depths(parent).tolist() == list(map(len, paths))
    if any(not own and above != LEFT_OUT for own, above in zip(paths, parent, strict=True)):
        with pytest.raises(PlanError, match="no path to the ES"):
            check_parents(parent, len(parent))
        return
    check_parents(parent, len(parent))
    for node in np.flatnonzero(parent != LEFT_OUT):
        below = [other for other, own in enumerate(paths) if node in own]
        assert sorted(subtrees(parent)[node]) == below
        assert packet_count(parent, False)[node] == len(below)


@pytest.mark.parametrize("seed", range(5))
def test_reach_and_quickest_paths_against_scipy(seed):
    from scipy.sparse.csgraph import shortest_path

    rng = np.random.default_rng(seed)
    hop_s = np.where(rng.random((25, 26)) < 0.12, rng.random((25, 26)), np.inf)
    graph = np.vstack([np.nan_to_num(hop_s, posinf=0), np.zeros(26)])
    close(quickest_paths(hop_s, None)[-1][1], shortest_path(graph)[:-1, -1])
    hops = shortest_path(graph, unweighted=True)[:-1, -1]
    for limit in (1, 2, 3, None):
        assert (reachable(1 / hop_s, limit) == (hops <= (limit or 25))).all()


def test_a_deep_tree_that_does_not_fit_loses_its_far_end():
    counts = []
    for deadline_ms in (0.1, 0.3, 1, 100):
        state, settings = drawn(network__nodes=30, uplink__deadline_ms=deadline_ms)
        plan = plan_tree(np.arange(30) - 1, state, settings)
        price(plan, state, settings)
        assert plan.taking_part[: plan.participants].all()
        counts.append(plan.participants)
    assert counts == sorted(counts) and 2 < counts[0] < counts[-1] == 30


def test_reports_along_a_chain_by_hand(tmp_path):
    (tmp_path / "links.csv").write_text("from,to,gain_db\na,ES,-80\nb,a,-80\nc,b,-80\n")
    floor = {"channel__name": "measured", "channel__file": str(tmp_path / "links.csv")}
    floor |= REAL_RADIO | {"uplink__relay_overhead": True, "scheduler__name": "optimal"}
    hop_s = 16 / (100e6 * np.log2(1 + 10**-0.7 * 1e-8 / NOISE_W))
    send_j, listen_j = (10**-0.7 / 0.4 + 0.1) * hop_s, 0.1 * hop_s
    for relays, sent, heard in ((None, [3, 2, 1], [2, 1, 0]), (["a", "b"], [2, 1, 0], [1, 0, 0])):
        settings = configured(scheduler__max_hops=None, network__relays=relays, **floor)
        cost = load_scenario(settings).measure(1).sounding_cost
        close(cost.seconds, sum(sent) * hop_s)
        close(cost.energy_j, np.multiply(sent, send_j) + np.multiply(heard, listen_j))


@pytest.mark.parametrize("aggregate", [True, False])
def test_five_hops_equal_flat_fedavg(aggregate, play, fixed_tree):
    deep, flat = play(*fixed_tree(FIVE_HOPS, aggregate)), play("scheduler=ideal")
    assert model_distance(deep, flat) < 1e-5
    row = deep.rows("rounds")[0]
    assert (row["participants"], row["relays"]) == (6, 4)
    assert len(deep.rows("links")) == 2 * (6 if aggregate else 1 + 2 + 3 + 4 + 5 + 3)


def test_a_failed_middle_relay_costs_its_subtree_and_no_more(play, fixed_tree):
    def meddle(order, work):
        if order.node == 2:
            raise RuntimeError("broken")
        return work()

    folder = play(*fixed_tree(FIVE_HOPS), "rounds=1", meddle=meddle)
    arrived = [name for name, status in statuses(folder).items() if status == "aggregated"]
    assert arrived == ["S0", "S1", "S5"] and statuses(folder)["S4"] == "undelivered"
    without = play(*fixed_tree([ES, 0, LEFT_OUT, LEFT_OUT, LEFT_OUT, 1]), "rounds=1")
    assert model_distance(folder, without) == 0


def test_a_lost_packet_costs_its_subtree_and_a_late_relay_only_itself(play, fixed_tree):
    troubles = "uplink.packet_loss=true csi.age_rounds=1 uplink.fade_margin_db=7 rounds=10 "
    troubles += "stragglers.mean_delay_ms=7 stragglers.guard_ms=9"
    folder, seen = play(*fixed_tree(FIVE_HOPS), *troubles.split()), set()
    for number in range(1, 11):
        status = list(statuses(folder, number).values())
        lost = [row["lost"] for row in folder.rows("links") if row["round"] == number]
        for node in range(6):
            above = path(FIVE_HOPS, node)
            arrives = status[node] != "late" and not any(lost[each] for each in above)
            assert (status[node] == "aggregated") == arrives
            seen |= {(status[each], arrives) for each in above[1:-1]}
    assert {("late", True), ("lost", False)} <= seen


def test_nobody_is_claimed_twice_or_from_another_subtree():
    group, settings = {1: 10, 2: 20}, configured()
    check_group([Update(1, (1,), 10), Update(1, (2,), 20)], group, settings)
    for updates in ([Update(1, (1, 2), 30), Update(1, (2,), 20)], [Update(1, (1, 3), 30)]):
        with pytest.raises(UpdateError, match="not planned"):
            check_group(updates, group, settings)


@pytest.mark.parametrize("seed", range(20))
def test_the_walk_gives_each_subtree_in_one_piece_that_ends_in_its_root(seed):
    rng = np.random.default_rng(seed)
    parent = np.array([rng.integers(-1, node) for node in range(12)] + [LEFT_OUT])
    order = children_first(parent, rng.permutation(13))
    assert sorted(order) == list(range(12))
    for place, node in enumerate(order):
        members = subtrees(parent)[node]
        assert set(order[place + 1 - len(members) : place + 1]) == set(members)
