from dataclasses import replace

import numpy as np
import pytest
from helpers import REAL_RADIO, TIGHT, close, configured, drawn
from oracles import brute_force, most_participants_by_milp

from server.round.ledger import jain_index
from server.scheduling.optimal import scheduler as optimal
from server.scheduling.schedule import schedule

SETTINGS = [
    {},
    TIGHT | {"uplink__payload_bits": 60000},
    REAL_RADIO | {"channel__name": "dual_slope"},
]


@pytest.mark.parametrize("changes", SETTINGS)
def test_matches_brute_force(changes, monkeypatch):
    for seed, nodes in enumerate([1, 2, 3, 4, 5, 5, 6, 6, 6, 7, 7]):
        state, settings = drawn(
            seed=seed, network__nodes=nodes, scheduler__name="optimal", **changes
        )
        participants, energy_j = brute_force(state, settings)
        plan, cost = schedule(state, settings)
        assert plan.participants == participants
        close(cost.uplink_j, energy_j, 1e-6)
        assert plan.energy_bound_j <= energy_j

        with monkeypatch.context() as patch:  # the search that larger floors get
            patch.setattr(optimal, "EXHAUSTIVE_NODES", 0)
            plan, cost = schedule(state, settings)
        assert plan.participants == participants
        close(cost.uplink_j, energy_j, 0.01)
        assert plan.energy_bound_j <= energy_j


@pytest.mark.parametrize("changes", [*SETTINGS, REAL_RADIO | TIGHT | {"csi__pilots": 1}])
def test_the_searchs_bound_holds_against_every_tree(changes, monkeypatch):
    for seed in range(25):
        state, settings = drawn(seed=seed, network__nodes=7, scheduler__name="optimal", **changes)
        exact, cost = schedule(state, settings)
        with monkeypatch.context() as patch:
            patch.setattr(optimal, "EXHAUSTIVE_NODES", 0)
            found, _ = schedule(state, settings)
        assert found.participants == exact.participants
        assert found.energy_bound_j <= cost.uplink_j * (1 + 1e-9)


@pytest.mark.parametrize("channel", ["inf_dl", "dual_slope"])
@pytest.mark.parametrize("nodes", [50, pytest.param(200, marks=pytest.mark.long)])
def test_within_one_percent_of_its_bound_and_never_worse_than_paper(channel, nodes):
    gaps = []
    for seed in range(200):
        state, paper_settings = drawn(seed=seed, network__nodes=nodes, channel__name=channel)
        paper, paper_bill = schedule(state, paper_settings)
        plan, cost = schedule(state, configured(scheduler__name="optimal"))
        assert (-plan.participants, cost.uplink_j) <= (-paper.participants, paper_bill.uplink_j)
        gaps.append(cost.uplink_j / plan.energy_bound_j - 1)
    assert min(gaps) > -1e-9
    assert np.mean(np.array(gaps) <= 0.01) >= 0.95


@pytest.mark.parametrize("seed", range(10))
def test_within_one_participant_of_the_milp(seed):
    state, settings = drawn(seed=seed, network__nodes=40, scheduler__name="optimal", **TIGHT)
    most = most_participants_by_milp(state, settings)
    assert most - 1 <= schedule(state, settings)[0].participants <= most


def test_age_weighting_lets_in_a_node_that_was_shut_out():
    state, settings = drawn(scheduler__name="optimal", scheduler__age_weight=1, **TIGHT)
    usual, _ = schedule(state, settings)
    waiting = ~usual.taking_part
    weighted, cost = schedule(replace(state, idle_rounds=waiting * 20.0), settings)
    assert (weighted.taking_part & waiting).sum() >= 3
    assert 0 < weighted.energy_bound_j <= cost.uplink_j


def test_battery_weighting_spares_a_drained_relay():
    state, settings = drawn(
        scheduler__name="optimal", scheduler__battery_weight=2, battery__capacity_j=1
    )
    usual, usual_bill = schedule(state, settings)
    drained = np.argmax(usual_bill.send_j * np.isin(np.arange(50), usual.parent))
    charge = np.where(np.arange(50) == drained, 0.05, 1)
    plan, cost = schedule(replace(state, charge=charge), settings)
    assert cost.send_j[drained] < usual_bill.send_j[drained] / 2
    assert plan.participants == 50 and plan.energy_bound_j <= usual_bill.uplink_j


@pytest.mark.parametrize("changes", [TIGHT, TIGHT | REAL_RADIO])
def test_weighted_plans_are_valid_whatever_the_weights(changes):
    weights = {"scheduler__age_weight": 1, "scheduler__battery_weight": 2, "battery__capacity_j": 1}
    for seed in range(100):
        state, settings = drawn(
            seed=seed, network__nodes=5 + seed % 20, scheduler__name="optimal", **weights, **changes
        )
        rng, nodes = np.random.default_rng(seed), len(state)
        state = replace(
            state, charge=rng.random(nodes), idle_rounds=rng.integers(0, 5, nodes) * 1.0
        )
        plan, cost = schedule(state, settings)
        assert 0 <= plan.energy_bound_j <= cost.uplink_j * (1 + 1e-9)


def test_jain_index_by_hand():
    close([jain_index(np.array(x)) for x in ([2, 2], [3, 0, 0], [1, 3])], [1, 1 / 3, 0.8])
