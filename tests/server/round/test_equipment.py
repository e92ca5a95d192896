"""Machines with processors and batteries of their own."""

import json
from dataclasses import replace

import numpy as np
import pytest
from composing import compose_settings
from helpers import cli, close
from oracles import least_total_by_scan

from common.errors import InputError
from common.settings import changed
from common.settings.hardware import Cpu
from common.wireless.floor import ES
from common.wireless.processors import Processors
from relayfl.assess.assessment import Question, assess
from relayfl.report.page import report_on
from relayfl.terminal.summary import describe
from server.energy.accounting import account_energy
from server.round.planning import plan_round
from server.round.scenario import load_scenario
from server.scheduling.optimal import scheduler as optimal
from server.scheduling.schedule import schedule

ROWS = "a,10,0,pi4,500", "b,20,0,Pi 5,mains", "c,30,5,pi4,0.1 Wh"
FIFTY = "data.min_samples=50", "data.max_samples=50"
# The built-in CNN on 12 × 12 images, in two batches.
FLOPS = 2 * (2 * 144 * 9 * 16 + 3 * (36 * 9 * 16 * 32 + 9 * 32 * 64 + 64 * 10))
MAPS = 144 * 16 + 36 * 32 + 36 * 16
WEIGHTS = (160 + 32) + (4640 + 64) + (288 * 64 + 64) + 650
PI4_S = 50 * (FLOPS / 33.5e9 + MAPS / 15.7e6) + 2 * (0.0059 + WEIGHTS / 13e6)
PI5_S = 50 * (FLOPS / 61e9 + MAPS / 28.5e6) + 2 * (0.0032 + WEIGHTS / 23.7e6)
BUSY_S = np.array([PI4_S, PI5_S, PI4_S])
POWER_W = np.array([4.45, 9.7, 4.45])
IDLE_W = np.array([2.2, 2.8, 2.2])


@pytest.fixture
def layout(tmp_path):
    def write(*rows, header="name,x_m,y_m,cpu,battery_j"):
        (tmp_path / "floor.csv").write_text("\n".join([header, "ES,0,0,a server,", *rows]))
        return f"network.layout={tmp_path}/floor.csv"

    return write


def test_each_nodes_energy_by_hand(layout, play):
    folder = play(layout(*ROWS), *FIFTY, "rounds=1")
    (round_,), nodes = folder.rows("rounds"), folder.rows("nodes")
    duration_s = PI4_S + round_["airtime_s"]
    compute_j, idle_j = POWER_W * BUSY_S, IDLE_W * (duration_s - BUSY_S)
    close([row["compute_energy_j"] for row in nodes], compute_j)
    close([row["idle_energy_j"] for row in nodes], idle_j)
    close([round_["duration_s"], round_["idle_energy_j"]], [duration_s, idle_j.sum()])
    spent_j = compute_j + idle_j + [row["radio_energy_j"] for row in nodes]
    close([1 - row["charge"] for row in nodes], spent_j / [500, np.inf, 360])
    assert "on pi4, pi5; likely" in describe(folder) and "waiting" in describe(folder)
    assert "energy by part" in report_on([folder.path], None).read_text()


@pytest.mark.parametrize("name", ["paper", "one_hop", "two_hop", "optimal", "ideal", "ris"])
def test_every_scheduler_charges_each_board(name, layout, small):
    settings = compose_settings([*small, layout(*ROWS), *FIFTY, f"scheduler={name}"])
    result = account_energy(plan_round(load_scenario(settings), 1))
    assert result.worked.any()
    close(result.compute_j, result.worked * POWER_W * BUSY_S)


def test_a_slow_board_sits_out_and_a_small_battery_runs_empty(layout, play):
    rows = "a,10,0,pi4,mains", f"b,20,0,pi5,{9.7 * PI5_S / 2}", "c,30,5,pi5,"
    deadline = f"round_deadline_s={(PI4_S + PI5_S) / 2 + 0.004}"
    found = [row["status"] for row in play(layout(*rows), *FIFTY, deadline).rows("nodes")]
    assert found[:3] == ["aggregated", "aggregated", "cpu_too_slow"]
    assert found[3:] == ["aggregated", "cpu_too_slow", "battery_empty"]


@pytest.mark.long
def test_battery_life_in_assess_by_hand(layout, small):
    words = *small, layout(*ROWS), *FIFTY, "scheduler=optimal", "radio.max_power_dbm=0"
    result = assess(load_scenario(compose_settings(words)), Question(20, 1000))
    one_hop = result["options"]["one_hop"]
    daily_j = 2.2 * 86_400 + 1000 * (4.45 - 2.2) * PI4_S
    close(one_hop["battery_days"]["value"], 360 / daily_j, 1e-6)
    assert one_hop["worst_machine"] == "c" and "cpu.idle_w" in " ".join(result["sentences"])
    assert "processor" not in [each["topic"] for each in result["assumptions"]]


@pytest.mark.parametrize("on_mains", [0, 1])
def test_battery_weights_favour_a_relay_on_mains(on_mains, layout, tmp_path):
    """The other relay has the better links, and a full battery."""
    power = ["1000"] * 3
    power[on_mains] = "mains"
    rows = [f"{name},{at},9,,{power[at]}" for at, name in enumerate("abc")]
    gain_db = [-80, -80]
    gain_db[on_mains] = -80.5
    links = [
        f"{name},{end},{db}" for name, db in zip("ab", gain_db, strict=True) for end in ("ES", "c")
    ]
    (tmp_path / "links.csv").write_text("\n".join(["from,to,gain_db", *links]))
    words = [layout(*rows), "channel=measured", f"channel.file={tmp_path}/links.csv"]
    words += ["radio=generic", "scheduler=optimal"]
    for weight, relay in ((0, 1 - on_mains), (1, on_mains)):
        scenario = load_scenario(compose_settings([*words, f"scheduler.battery_weight={weight}"]))
        assert plan_round(scenario, 1).plan.parent.tolist() == [ES, ES, relay]


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_on_the_total_holds_with_unlike_processors(seed, monkeypatch):
    rng, crowded = np.random.default_rng(seed), seed % 2
    words = "scheduler=optimal", "network.nodes=6", f"seed={seed}", "channel=dual_slope"
    settings = compose_settings([*words, f"uplink.payload_bits={120_000 if crowded else 2000}"])
    kinds = [Cpu(capacitance=1e-26), Cpu(capacitance=1e-25, static_w=1e-3), Cpu(min_hz=1.2e8)]
    kinds.append(Cpu(samples_per_s=1, power_w=0.01))
    cpus = Processors.of([kinds[at] for at in rng.integers(len(kinds), size=6)])
    state = replace(load_scenario(settings).measure(1).state, processors=cpus)
    state = replace(state, least_hz=cpus.thriftiest_hz)
    in_all = changed(settings, {"scheduler.objective": "total"})
    best, cost = schedule(state, in_all)  # of every tree
    least_j = cost.uplink_j + cost.compute_j.sum()
    assert least_j <= 1.001 * least_total_by_scan(schedule, state, settings)
    monkeypatch.setattr(optimal, "EXHAUSTIVE_NODES", 0)
    plan, _ = schedule(state, in_all)
    assert plan.participants == best.participants
    assert plan.total_bound_j <= least_j
    assert crowded or plan.total_bound_j > 0.8 * least_j


def test_a_layout_names_the_users_own_processor_and_the_run_keeps_it(layout, small, tmp_path):
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu/plc.yaml").write_text("samples_per_s: 25\npower_w: 3\n")
    (tmp_path / "cpu/lean.yaml").write_text("defaults: [pi4, _self_]\npower_w: 3\n")
    words = "--config-dir", ".", *small, *FIFTY, layout("a,10,0,plc,", "b,20,0,lean,")
    report = json.loads(cli("plan", *words, "json=true", cwd=tmp_path).stdout)
    close([node["compute_energy_j"] for node in report["nodes"]], [3 * 50 / 25, 3 * PI4_S])


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("a,10,0,raspberry,", "a has the cpu 'raspberry', which is unknown; .* pi4"),
        ("a,10,0,pi4,0", "line 3: battery_j is '0'; give a capacity above 0, or mains"),
        ("a,10,0,pi4,yes", "line 3: battery_j is 'yes'"),
        ("a,10,0,pi4,2000 mAh", "line 3: battery_j is '2000 mAh'"),
        ('a,10,0,pi4,"360,000"', "may be thousands"),
        ("a,10,0,pi4,\na,10,0,pi5,", "line 4: 'a' already has another cpu"),
    ],
)
def test_equipment_that_makes_no_sense_is_refused(row, complaint, layout):
    with pytest.raises(InputError, match=complaint):
        load_scenario(compose_settings([layout(row)]))


def test_batteries_in_watt_hours_and_a_column_that_may_be_anything(layout, caplog):
    floor = layout("a,10,0,80,2", "b,20,0,75,", header="name,x_m,y_m,battery,Battery (Wh)")
    scenario = load_scenario(compose_settings([floor, "battery.capacity_j=5"]))
    assert scenario.capacity_j.tolist() == [7200, 5]
    assert "ignoring the columns battery." in caplog.text
    with pytest.raises(InputError, match="battery_weight needs"):
        words = layout("a,10,0,,mains"), "scheduler=optimal", "scheduler.battery_weight=1"
        load_scenario(compose_settings(words))
