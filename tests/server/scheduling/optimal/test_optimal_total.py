"""`scheduler.objective=total`, against a scan over the uplink's deadline."""

from dataclasses import replace

import numpy as np
import pytest
from composing import compose_settings
from helpers import close
from oracles import least_total_by_scan

from common.settings import changed
from server.round.scenario import load_scenario
from server.scheduling.optimal import scheduler as optimal
from server.scheduling.schedule import schedule

HEAVY = "uplink.payload_bits=100000 cpu.min_cycles_per_sample=1e5 cpu.max_cycles_per_sample=1.4e5"
CASES = {
    "paper": "",
    "circuits": "radio=generic csi.pilots=2 cpu.capacitance=1e-25",
    "static power": "cpu.static_w=1e-4",
    "least speed": "cpu.min_hz=1.1e8 cpu.capacitance=1e-26",
    "auto": "uplink.deadline_ms=auto round_deadline_s=auto",
    "crowded": "channel=dual_slope uplink.payload_bits=200000 cpu.capacitance=1e-26",
    "table": f"radio=wifi6 {HEAVY} round_deadline_s=0.12 cpu.capacitance=1e-27",
    "slots": f"radio=nr {HEAVY} uplink.payload_bits=300000 round_deadline_s=0.12",
}


def floor(words, **changes):
    keys = {key.replace("__", "."): value for key, value in changes.items()}
    settings = changed(compose_settings(["scheduler=optimal", *words.split()]), keys)
    return load_scenario(settings).measure(1).state, settings


def total(state, settings):
    plan, cost = schedule(state, changed(settings, {"scheduler.objective": "total"}))
    return plan, cost, cost.uplink_j + cost.compute_j.sum()


@pytest.mark.parametrize(
    ("case", "nodes", "hops"),
    [(case, 5, 3) for case in CASES] + [("paper", 20, 2), ("paper", 12, 3), ("circuits", 20, None)],
)
def test_matches_a_scan(case, nodes, hops):
    state, settings = floor(CASES[case], network__nodes=nodes, scheduler__max_hops=hops)
    usual, usual_bill = schedule(state, settings)
    plan, _, sum_j = total(state, settings)
    least_j = least_total_by_scan(schedule, state, settings)
    assert usual.total_bound_j is None and plan.participants == usual.participants
    assert sum_j <= 1.001 * least_j
    assert 0.9 * sum_j < plan.total_bound_j <= min(sum_j, least_j)
    assert 0.9 * usual.energy_bound_j < plan.energy_bound_j <= usual_bill.uplink_j


@pytest.mark.parametrize("case", ["least speed", "crowded", "table"])
def test_the_searchs_bound_holds_against_every_tree(case, monkeypatch):
    for seed in range(6):
        state, settings = floor(
            CASES[case], seed=seed, network__nodes=5, scheduler__max_hops=(2, 3, None)[seed % 3]
        )
        least_j = total(state, settings)[2]
        with monkeypatch.context() as patch:
            patch.setattr(optimal, "EXHAUSTIVE_NODES", 0)
            plan, _, sum_j = total(state, settings)
        assert plan.total_bound_j <= least_j <= sum_j * (1 + 1e-5)


def test_the_uplink_is_hurried_only_if_the_cpus_gain():
    state, settings = floor("")
    assert total(state, settings)[0].airtime_s.sum() < state.slot_s / 4
    for words in ("cpu.samples_per_s=1e5 cpu.power_w=1", "cpu.static_w=1", "cpu.capacitance=0"):
        state, settings = floor(words)
        close(total(state, settings)[0].airtime_s.sum(), state.slot_s, 1e-6)


def test_weights_count_computation_too():
    state, settings = floor("battery.capacity_j=1 scheduler.battery_weight=2", network__nodes=12)
    charge = np.random.default_rng(0).uniform(0.1, 1, 12)
    plain, plain_bill, plain_j = total(state, settings)
    plan, cost, _ = total(replace(state, charge=charge), settings)
    weighted_j = [(each.send_j + each.compute_j) @ charge**-2 for each in (cost, plain_bill)]
    assert weighted_j[0] < weighted_j[1] and plan.participants == plain.participants
    assert plan.total_bound_j <= plain_j
