"""`scheduler.max_hops`, against solvers that share no code with it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import oracles
import pytest
from composing import compose_settings
from helpers import REAL_RADIO, TIGHT, close, drawn

from common.settings import changed
from common.wireless.plan import LEFT_OUT, depths
from server.round.scenario import load_scenario
from server.scheduling.optimal import scheduler as optimal
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.deep.arborescence import arborescence
from server.scheduling.optimal.deep.limited import DepthLimitedSearch
from server.scheduling.optimal.problem import Problem
from server.scheduling.schedule import schedule

CROWDED = TIGHT | {"uplink__payload_bits": 100_000}


def planned(state, settings, hops):
    limited = changed(settings, {"scheduler.name": "optimal", "scheduler.max_hops": hops})
    plan, energy = schedule(state, limited)
    assert depths(plan.parent).max() <= (hops or len(state))
    assert plan.energy_bound_j <= energy.uplink_j * (1 + 1e-9)
    return plan, energy


def lopsided(seed, **changes):
    """A floor whose links differ by direction, by 6 dB or so."""
    state, settings = drawn(seed=seed, **changes)
    spread = np.random.default_rng(seed).lognormal(0, 1, state.gain.shape)
    return replace(state, gain=state.gain * spread), settings


def random_graph(seed, nodes):
    """Few different costs, so that there are many ties, and few links."""
    rng = np.random.default_rng(seed)
    table = rng.integers(1, 9, (nodes, nodes + 1)) ** 2.0
    table[:, -1] *= 4
    table[rng.random(table.shape) < 0.5] = np.inf
    table[np.arange(nodes), np.arange(nodes) - 1] = 300  # a chain, so that all have a way
    np.fill_diagonal(table, np.inf)
    child, relay = np.nonzero(np.isfinite(table[:, :-1]))
    return table, Costs(table[:, -1], child, relay, table[child, relay])


def test_the_arborescence_of_any_graph_is_the_cheapest():
    for seed in range(60):
        table, costs = random_graph(seed, 1 + seed % 15)
        found, least = arborescence(costs), costs.paid(oracles.tree_by_networkx(table)).sum()
        assert depths(found.parent).all()
        close([costs.paid(found.parent).sum(), found.bound(len(table))], least)


@pytest.mark.parametrize("hops", [3, 4, None])
def test_the_bounds_of_any_graph_hold_for_any_number_of_nodes(hops):
    for seed in range(8):
        table, costs = random_graph(seed, 6 + 2 * bool(hops))
        start = costs.grown(hops)
        for _ in range(seed % 4):
            start[depths(start).argmax()] = LEFT_OUT
        count = (start != LEFT_OUT).sum()
        least = costs.paid(oracles.tree_by_milp(table, hops or 6, count)).sum()
        if hops:
            search = DepthLimitedSearch(start, hops)
            search.improve(costs)
            bound = search.tighten(np.inf, 0)
        else:
            bound = arborescence(costs).bound(count)
        assert 0.5 * least < bound <= least * (1 + 1e-9)


@pytest.mark.parametrize(
    ("nodes", "changes"),
    [(50, {"channel__name": "dual_slope"}), (50, REAL_RADIO), (200, {})],
)
def test_no_limit_matches_networkx(nodes, changes):
    state, settings = lopsided(nodes, network__nodes=nodes, **changes)
    plan, energy = planned(state, settings, None)
    price_w = oracles.energy_and_price(state, settings, plan.parent)[1]
    cost = oracles.priced_links(state, settings, price_w)
    # networkx is slow, so it gets only the links that have a chance.
    likely = cost <= np.sort(cost, axis=1)[:, 3:4]
    likely[np.arange(nodes), plan.parent] = True
    tree = oracles.tree_by_networkx(np.where(likely, cost, np.inf))
    floor_j = cost[np.arange(nodes), tree].sum() - price_w * state.slot_s
    assert plan.participants == nodes
    close([energy.uplink_j, plan.energy_bound_j], floor_j, 1e-4)


@pytest.mark.parametrize("hops", [1, 3, 4, None])
@pytest.mark.parametrize("changes", [{}, CROWDED, REAL_RADIO | {"channel__name": "dual_slope"}])
def test_matches_brute_force(hops, changes, monkeypatch):
    for seed, nodes in enumerate([1, 2, 4, 6, 6]):
        state, settings = lopsided(seed, network__nodes=nodes, **changes)
        participants, energy_j = oracles.brute_force_at_depth(state, settings, hops)
        for exhaustive_nodes, tolerance in ((7, 1e-6), (0, 0.01)):  # and as on larger floors
            monkeypatch.setattr(optimal, "EXHAUSTIVE_NODES", exhaustive_nodes)
            plan, energy = planned(state, settings, hops)
            assert plan.participants == participants and plan.energy_bound_j <= energy_j
            close(energy.uplink_j, energy_j, tolerance)


@pytest.mark.parametrize("hops", [3, 4])
def test_within_two_percent_of_a_milp(hops):
    for seed, changes in enumerate([{}, {"channel__name": "dual_slope"}, REAL_RADIO]):
        state, settings = lopsided(seed, network__nodes=20, **changes)
        plan, energy = planned(state, settings, hops)
        price_w = oracles.energy_and_price(state, settings, plan.parent)[1]
        tree = oracles.tree_by_milp(oracles.priced_links(state, settings, price_w), hops, 20)
        energy_j = oracles.energy_by_lambert(state, settings, tree)
        assert 0.98 * energy_j < plan.energy_bound_j <= energy_j
        assert energy.uplink_j < 1.02 * energy_j


@pytest.mark.parametrize("seed", range(4))
def test_serves_as_many_as_a_milp(seed):
    state, settings = lopsided(seed, network__nodes=14, **CROWDED)
    tree = oracles.tree_by_milp(oracles.full_power_s(state, settings), 4, budget=state.slot_s)
    assert planned(state, settings, 4)[0].participants == (tree != LEFT_OUT).sum() < 14


@pytest.mark.parametrize(
    "words",
    [
        "csi.pilots=1",
        "radio=generic channel=dual_slope uplink.payload_bits=50000",
        "radio=nr uplink.payload_bits=300000 uplink.deadline_ms=9",
        "radio=wifi6 uplink.payload_bits=100000 uplink.deadline_ms=16",
        "radio=ieee802154 network.length_m=500",
    ],
)
def test_more_hops_are_never_worse(words):
    settings = compose_settings([*words.split(), "network.nodes=12"])
    state = load_scenario(settings).measure(1).state
    results = [planned(state, settings, hops) for hops in (1, 2, 3, 4, 100, None)]
    for (fewer, its_bill), (more, energy) in pairwise(results):
        assert more.participants >= fewer.participants
        if more.participants == fewer.participants:
            assert energy.uplink_j <= its_bill.uplink_j * (1 + 1e-6)


@pytest.mark.parametrize("hops", [2, 3])
@pytest.mark.parametrize("changes", [{}, REAL_RADIO | {"csi__pilots": 1}, TIGHT])
def test_a_shortlist_of_links_keeps_the_bound_valid(hops, changes, monkeypatch):
    for seed, links in enumerate([1, 3, 8]):
        state, settings = lopsided(seed, network__nodes=16, **changes)
        full, full_bill = planned(state, settings, hops)
        with monkeypatch.context() as patch:
            patch.setattr("server.scheduling.optimal.hops._ALL_LINKS", 0)
            patch.setattr("server.scheduling.optimal.hops._LINKS", links)
            plan, _ = planned(state, settings, hops)
        assert plan.participants >= schedule(state, settings)[0].participants
        assert plan.participants <= full.participants
        assert plan.energy_bound_j <= full_bill.uplink_j


def test_a_large_floors_airtimes_are_the_states():
    state, settings = lopsided(0, network__nodes=200, csi__pilots=2)
    assert (Problem(state, settings).hop_s == state.hop_s(settings.radio)).all()


def test_a_large_floor_is_near_its_bound_and_beats_paper():
    state, settings = drawn(network__nodes=600)
    (plan, energy), (_, paper) = planned(state, settings, 2), schedule(state, settings)
    assert plan.participants == 600
    assert energy.uplink_j < min(1.05 * plan.energy_bound_j, paper.uplink_j)


@pytest.mark.parametrize("hops", [1, 3, 5, None])
@pytest.mark.parametrize("all_links", [0, 500**2])
def test_a_line_is_served_as_far_as_the_limit(hops, all_links, monkeypatch):
    monkeypatch.setattr("server.scheduling.optimal.hops._ALL_LINKS", all_links)
    monkeypatch.setattr("server.scheduling.optimal.hops._LINKS", 0)
    state, settings = drawn(network__nodes=12)
    gain = np.zeros_like(state.gain)
    gain[np.arange(12), np.arange(12) - 1] = 1e-8
    gain[11] = 0
    plan, _ = planned(replace(state, gain=gain), settings, hops)
    served = hops or 11
    assert plan.parent.tolist() == [*range(-1, served - 1), *[LEFT_OUT] * (12 - served)]
    assert not planned(replace(state, gain=0 * gain), settings, hops)[0].participants


@pytest.mark.parametrize("hops", [3, None])
def test_age_weights_serve_as_much_as_brute_force(hops, monkeypatch):
    weights = {"scheduler__name": "optimal", "scheduler__age_weight": 1}
    for seed in range(6):
        state, settings = drawn(seed=seed, network__nodes=6, **weights, **CROWDED)
        state = replace(state, idle_rounds=np.random.default_rng(seed).integers(0, 30, 6) * 1.0)
        most = (
            (oracles.fitting_trees(state, settings, hops) != LEFT_OUT) @ (1 + state.idle_rounds)
        ).max()
        for exhaustive_nodes in (7, 0):
            monkeypatch.setattr(optimal, "EXHAUSTIVE_NODES", exhaustive_nodes)
            assert planned(state, settings, hops)[0].taking_part @ (1 + state.idle_rounds) == most


@pytest.mark.parametrize("hops", [3, None])
def test_battery_weights_match_other_solvers(hops):
    """Without a binding deadline, weighted joules are a fixed cost for each link."""
    weights = {"scheduler__name": "optimal", "scheduler__battery_weight": 2}
    state, settings = drawn(
        network__nodes=10, radio__transmit_circuit_w=0.1, battery__capacity_j=1, **weights
    )
    charge = np.random.default_rng(0).uniform(0.1, 1, 10)
    plan, energy = planned(replace(state, charge=charge), settings, hops)
    cost = oracles.priced_links(state, settings, 0) / charge[:, None] ** 2
    tree = oracles.tree_by_milp(cost, hops, 10) if hops else oracles.tree_by_networkx(cost)
    least = cost[np.arange(10), tree].sum()
    close(energy.send_j @ charge**-2, least, 0.003)
    assert plan.energy_bound_j <= planned(state, settings, hops)[1].uplink_j
