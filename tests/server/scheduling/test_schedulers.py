import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import NOISE_W, REAL_RADIO, ROOT, TIGHT, close, configured, drawn, planned
from oracles import energy_by_lambert, energy_by_slsqp

from common.errors import PlanError
from common.wireless.floor import ES
from common.wireless.plan import LEFT_OUT
from common.wireless.pricing import price
from relayfl.planning import plan_report
from server.round.scenario import load_scenario
from server.scheduling.paper import algorithm3_spca as spca
from server.scheduling.paper.algorithm1_classification import classify, uplink_time
from server.scheduling.paper.algorithm2_admission import admit
from server.scheduling.paper.routings import ROUTINGS
from server.scheduling.schedule import schedule

EXPECTED = json.loads((ROOT / "tests/cases/expected.json").read_text())


def case_report(case, **changes):
    facts = EXPECTED[case]
    settings = configured(
        channel__name="measured",
        channel__file=str(ROOT / f"tests/cases/{case}.csv"),
        radio__max_power_dbm=facts["max_power_dbm"],
        uplink__payload_bits=facts["payload_bits"],
        uplink__deadline_ms=facts["deadline_ms"],
        **changes,
    )
    return plan_report(load_scenario(settings))


@pytest.mark.parametrize("case", EXPECTED)
def test_reference_answers(case):
    facts = EXPECTED[case]
    paper = case_report(case, scheduler__search="scan")
    parents = {node["name"]: node["parent"] for node in paper["nodes"]}
    assert parents == dict.fromkeys(parents) | facts["paper_scan"].get("parents", parents)
    one_hop = case_report(case, scheduler__name="one_hop")
    for report, expected in ((paper, facts["paper_scan"]), (one_hop, facts["one_hop"])):
        assert report["participants"] == expected["participants"]
        close(report["energy_j"], expected["energy_j"], 1e-6)
    iterated = case_report(case, scheduler__search="scan", scheduler__power="spca")
    assert not iterated["note"]
    close(iterated["energy_j"], paper["energy_j"], 0.005)
    best = case_report(case, scheduler__name="optimal")
    assert best["participants"] == facts["optimal"]["participants"]
    if "energy_j" in facts["optimal"]:
        close(best["energy_j"], facts["optimal"]["energy_j"], 0.005)
        assert best["energy_bound_j"] <= facts["optimal"]["energy_j"]


def test_one_link_by_hand():
    # 5 kbit in 4 ms over 100 MHz is 0.0125 bit/s/Hz.
    state, settings = drawn(network__nodes=1)
    plan, cost = schedule(replace(state, gain=np.array([[0, 1e-10]])), settings)
    close(plan.power_w, (2**0.0125 - 1) * NOISE_W / 1e-10)
    close(cost.uplink_j, plan.power_w * 4e-3)
    close(plan.cpu_hz, state.cycles / 0.116)
    close(cost.compute_j, 1e-28 * state.cycles**3 / 0.116**2, 1e-8)


def test_algorithm_2_by_hand():
    hop_s = np.full((4, 5), np.inf)
    hop_s[[0, 1, 2, 3], [ES, 0, 0, ES]] = 1, 1, 4, 3  # delays 1, 2, 5 and 3
    parent = np.array([ES, 0, 0, ES])
    kept = {slot: (admit(hop_s, parent, slot) != LEFT_OUT).tolist() for slot in (9, 8, 4, 1, 0.5)}
    assert kept == {9: [1] * 4, 8: [1, 1, 0, 1], 4: [1, 1, 0, 0], 1: [1, 0, 0, 0], 0.5: [0] * 4}
    assert (admit(hop_s, parent, 5, aggregate=False) != LEFT_OUT).tolist() == [1, 1, 0, 0]


def test_scan_is_never_slower_than_ternary_search_and_sometimes_faster():
    faster = 0
    for seed in range(30):
        state, settings = drawn(seed=seed)
        hop_s = state.hop_s(settings.radio)
        scan, ternary = (
            uplink_time(hop_s, classify(hop_s, state.gain[:, ES], s)) for s in ("scan", "ternary")
        )
        assert scan <= ternary <= uplink_time(hop_s, np.full(50, ES))
        faster += scan < ternary
    assert faster


@pytest.mark.long
@pytest.mark.parametrize("block", range(4))
def test_spca_on_200_draws(block, monkeypatch):
    """Every plan is valid (`schedule` checks it), energy never rises, and it nears the optimum."""
    histories, real = [], spca.spca
    monkeypatch.setattr(spca, "spca", lambda *a: histories.append(real(*a)) or histories[-1])
    fallbacks = 0
    for seed in range(50 * block, 50 * block + 50):
        changes = [{}, TIGHT, {"csi__pilots": 1}, {"channel__name": "inf_los"}][seed % 4]
        state, settings = drawn(seed=seed, network__nodes=5 + seed % 46, **changes)
        plan, cost = schedule(state, configured(scheduler__power="spca", **changes))
        close(cost.uplink_j, schedule(state, settings)[1].uplink_j, 0.005)
        fallbacks += bool(plan.note)
    assert fallbacks <= 1
    for _, energy_j in histories:
        assert (np.diff(energy_j) <= 1e-6 * np.array(energy_j[:-1])).all()


def test_a_solver_failure_falls_back_and_says_so(monkeypatch):
    def fail(*_, **__):
        raise spca.cp.SolverError

    monkeypatch.setattr(spca.cp.Problem, "solve", fail)
    plan, cost = planned(scheduler__power="spca")
    assert "used exact powers" in plan.note
    close(cost.uplink_j, planned()[1].uplink_j)


@pytest.mark.parametrize("power", ["spca", "exact"])
def test_scaling_noise_and_gains_together_changes_nothing(power):
    state, settings = drawn(scheduler__power=power)
    louder = configured(scheduler__power=power, radio__noise_dbm_per_hz=-114)
    plan, _ = schedule(state, settings)
    scaled, _ = schedule(replace(state, gain=state.gain * 1e6), louder)
    assert (plan.parent == scaled.parent).all()
    close(scaled.power_w, plan.power_w, 1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        TIGHT,
        {"csi__pilots": 1},
        {"csi__pilots": 2, "csi__pilot_power_dbm": -5, "uplink__payload_bits": 20000},
        REAL_RADIO,
        REAL_RADIO | TIGHT | {"csi__pilots": 3, "radio__max_rate_bps_hz": 2},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_exact_powers_match_a_general_solver(changes, seed):
    state, settings = drawn(seed=seed, network__nodes=10, **changes)
    plan, cost = schedule(state, settings)
    close(cost.uplink_j, energy_by_slsqp(state, settings, plan.parent), 1e-5)
    if not settings.csi.pilots:
        close(cost.uplink_j, energy_by_lambert(state, settings, plan.parent), 1e-7)


def test_circuit_power_makes_it_pay_to_finish_early():
    assert planned(**REAL_RADIO)[0].airtime_s.sum() < 2e-3


def test_zero_estimation_error_is_perfect_csi():
    state, settings = drawn()
    nearly = replace(state, error_gain=state.gain * 1e-18)
    close(schedule(nearly, settings)[0].power_w, schedule(state, settings)[0].power_w, 1e-7)


def test_any_scheduler_gives_a_valid_plan_in_odd_settings():
    rng, served = np.random.default_rng(0), 0
    for seed in range(300):
        state, settings = drawn(
            seed=seed,
            scheduler__name=str(rng.choice([*ROUTINGS, "ideal", *["optimal"] * 8])),
            channel__name=str(rng.choice(["inf_dl", "inf_los", "dual_slope"])),
            network__nodes=int(rng.integers(1, 25)),
            radio__max_power_dbm=rng.uniform(-20, 40),
            radio__max_rate_bps_hz=[None, 0.5, 8][rng.integers(3)],
            uplink__payload_bits=int(10 ** rng.uniform(0, 6.5)),
            csi__pilots=[None, None, 1, 30000][rng.integers(4)],
            **[{}, REAL_RADIO][rng.integers(2)],
        )
        present = rng.random(state.gain.shape) < rng.choice([0.2, 0.6, 1])
        state = replace(state, gain=state.gain * present)
        plan, cost = schedule(state, settings)
        assert plan.airtime_s.sum() <= state.slot_s and np.isfinite(cost.uplink_j)
        assert (plan.energy_bound_j or 0) <= cost.uplink_j * (1 + 1e-9)
        served += plan.participants > 0
    assert 150 < served < 300


def test_baselines_keep_their_rules():
    state, _ = drawn()
    strong = state.gain[:, ES] > state.gain[:, ES].mean()
    assert ((planned(scheduler__name="two_hop")[0].parent == ES) == strong).all()
    fixed = planned(scheduler__name="fixed_threshold")[0].parent
    assert (fixed >= 0).any() and strong[fixed[fixed >= 0]].all()
    random = planned(scheduler__name="random_relays")[0].parent
    assert not strong[random[random >= 0]].all()
    loud = planned(scheduler__name="one_hop", scheduler__power="max")[0]
    close(loud.power_w[loud.taking_part], 10**-0.7)
    (plain, plain_bill), (paper, paper_bill) = planned(scheduler__name="no_aggregation"), planned()
    assert (plain.parent == paper.parent).all() and plain_bill.uplink_j > paper_bill.uplink_j


def test_a_node_that_needs_too_fast_a_cpu_sits_out():
    scenario = load_scenario(configured(cpu__max_hz=1.1e8))
    slow = set(np.flatnonzero(scenario.cycles / 0.116 > 1.1e8))
    assert 0 < len(slow) < 50 and set(scenario.measure(1).sitting_out) == slow


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda p: replace(p, power_w=p.power_w * 0.99), "too little airtime"),
        (lambda p: replace(p, power_w=p.power_w * 0 + 0.2), "power outside"),
        (lambda p: replace(p, airtime_s=p.airtime_s * 1.001), "the uplink takes"),
        (lambda p: replace(p, airtime_s=p.airtime_s * np.nan), "non-finite"),
        (lambda p: replace(p, cpu_hz=p.cpu_hz * 0.99), "does not finish"),
        (lambda p: replace(p, cpu_hz=p.cpu_hz * 100), "faster than"),
        (lambda p: replace(p, parent=np.roll(np.arange(50), 1)), "form a loop"),
        (lambda p: replace(p, parent=p.parent + 60), "unknown parent"),
        (lambda p: replace(p, aggregate=False), "too little airtime"),
    ],
)
def test_the_check_refuses_a_plan_that_breaks_the_physics(spoil, complaint):
    state, settings = drawn()
    with pytest.raises(PlanError, match=complaint):
        price(spoil(schedule(state, settings)[0]), state, settings)
