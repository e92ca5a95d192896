"""On measured rates a packet takes its bits over its link's rate, at one power."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from composing import compose_settings
from harness import model_distance, play_locally, prepared
from helpers import cli, close

from common.errors import PlanError
from common.wireless.plan import ES, LEFT_OUT, depths
from common.wireless.pricing import price
from relayfl.assess.assessment import Question, assess
from relayfl.assess.page import assess_page
from relayfl.planning import plan_report, print_plan
from server.energy.accounting import account_energy
from server.records import folder as run_folder
from server.records.folder import RunFolder
from server.round.outcome import NodeReport, Outcome
from server.round.planning import plan_round
from server.round.scenario import load_scenario

# In round 2, b's link to a is ten times slower. In round 3 it is back.
LINKS = "a,ES,10, b,ES,1, c,ES,4, c,a,2, b,c,5, b,a,20,1 b,a,2,2 b,a,20,3"
BITS = 1_000_000
AUTO = ["uplink.deadline_ms=auto", "round_deadline_s=auto", f"uplink.payload_bits={BITS}"]
# A sender draws 0.1 / 0.25 + 0.2 = 0.6 W, and a listener 0.3 W.
DRAWS = [
    "radio.max_power_dbm=20",
    "radio.efficiency=0.25",
    "radio.transmit_circuit_w=0.2",
    "radio.receive_circuit_w=0.3",
]


@pytest.fixture
def rates(tmp_path):
    def words(rows=LINKS):
        path = tmp_path / "rates.csv"
        path.write_text("from,to,rate_mbps,round\n" + rows.replace(" ", "\n"))
        return ["channel=measured", f"channel.file={path}", *AUTO, *DRAWS]

    return words


def scenario_of(*words):
    return load_scenario(compose_settings(words))


@pytest.mark.parametrize(
    "words",
    [
        "scheduler=paper",
        "scheduler.power=max",
        "scheduler=optimal",
        "scheduler=optimal scheduler.max_hops=null scheduler.objective=total",
        "radio.bandwidth_hz=1e3 radio.noise_figure_db=50 radio.max_rate_bps_hz=0.1",
        "radio=nrf52840",
        "uplink.fade_margin_db=20 uplink.packet_loss=true downlink.rate_bps_hz=2",
        "csi.pilots=10 csi.pilot_energy=true csi.age_rounds=1",
    ],
)
def test_airtime_and_energy_by_hand(words, rates):
    scenario = scenario_of(*rates(), *words.split(), "radio.sleep_w=0", "round=3")
    report = plan_report(scenario)
    expected = {
        "rate_mbps": [10, 20, 4],
        "power_w": [0.1] * 3,
        "airtime_s": [0.1, 0.05, 0.25],
        "energy_j": [0.6 * 0.1, 0.9 * 0.05, 0.6 * 0.25],
    }
    assert [node["parent"] for node in report["nodes"]] == ["ES", "a", "ES"]
    for key, values in expected.items():
        close([node[key] for node in report["nodes"]], values, rel=1e-14)
    assert report["overhead_energy_j"] == 0 and "gain" not in json.dumps(report)


def test_the_plan_shows_rates_and_names_what_has_no_effect(rates, tmp_path, capsys, caplog):
    (tmp_path / "floor.csv").write_text("name,x,y\nES,0,0\na,9,9\nb,20,9\nc,3,8")
    (tmp_path / "walls.csv").write_text("x1,y1,x2,y2,loss_db\n5,0,5,9,30")
    idle = ["csi.pilots=10", f"network.walls={tmp_path}/walls.csv", "scheduler.power=spca"]
    scenario = scenario_of(*rates(), f"network.layout={tmp_path}/floor.csv", *idle)
    print_plan(plan_report(scenario), scenario)
    shown = capsys.readouterr().out
    assert "20 Mbit/s" in shown and "dB" not in shown
    assert f"rates.csv: {', '.join(idle)}." in caplog.text and "survey" not in caplog.text


def test_a_short_packet_and_a_relays_report_go_at_the_links_rate(rates):
    round_ = plan_round(scenario_of(*rates(), "uplink.relay_overhead=true"), 1)
    # Each reports 2 × 8 bits by its quickest path: a and c directly, and b through a.
    close(round_.measurement.sounding_cost.seconds, 16e-6 * (1 / 10 + 1 / 4 + 1 / 20 + 1 / 10))
    reports = {0: NodeReport(1), 1: NodeReport(1, bits=(BITS // 5,)), 2: NodeReport(1)}
    result = account_energy(round_, Outcome(reports, served=[0, 1, 2]))
    close(result.airtime_s, [0.1, 0.01, 0.25])
    close(result.link_j[1], 0.9 * 0.01)


def test_a_scheduler_cannot_keep_the_rate_at_a_lower_power(rates):
    scenario = scenario_of(*rates())
    round_ = plan_round(scenario, 1)
    quieter = replace(round_.plan, power_w=round_.plan.power_w / 2)
    with pytest.raises(PlanError, match="which measured rates need"):
        price(quieter, round_.measurement.state, scenario.settings)


def best_of_all_trees(mbps, hops, slot_s):
    """Return the most participants that fit the slot, and their least energy."""
    count, best = len(mbps), (0, 0.0)
    choices = [[LEFT_OUT, *(to for to in range(ES, count) if row[to])] for row in mbps]
    for parent in map(np.array, itertools.product(*choices)):
        sends = np.flatnonzero(parent != LEFT_OUT)
        airtime_s = 1 / mbps[sends, parent[sends]]
        if airtime_s.sum() <= slot_s and all(0 < each <= hops for each in depths(parent)[sends]):
            best = max(best, (len(sends), -airtime_s @ np.where(parent[sends] == ES, 0.6, 0.9)))
    return best[0], -best[1]


@pytest.mark.parametrize("is_exhaustive", [True, False])
@pytest.mark.parametrize(("hops", "deadline_ms"), [(2, 9000), (3, 9000), (2, 300), (3, 300)])
@pytest.mark.parametrize("seed", range(3))
def test_optimal_finds_the_best_of_all_trees(
    seed, hops, deadline_ms, is_exhaustive, rates, monkeypatch
):
    if not is_exhaustive:  # so that the searches for large floors answer
        monkeypatch.setattr("server.scheduling.optimal.scheduler.EXHAUSTIVE_NODES", 0)
    rng, names = np.random.default_rng(seed), [*"abcde", "ES"]
    mbps = (10 ** rng.uniform(0, 1.7, (5, 6))).round(2) * (rng.random((5, 6)) < 0.7)
    np.fill_diagonal(mbps, 0)
    rows = [f"{names[i]},{names[j]},{rate}," for (i, j), rate in np.ndenumerate(mbps) if i != j]
    words = f"scheduler.max_hops={hops}", f"uplink.deadline_ms={deadline_ms}", "scheduler.gap=0"
    round_ = plan_round(scenario_of(*rates(" ".join(rows)), "scheduler=optimal", *words), 1)
    participants, energy_j = best_of_all_trees(mbps, hops, deadline_ms / 1e3)
    assert round_.plan.participants == participants > 0
    close(round_.cost.uplink_j, energy_j)
    assert round_.plan.energy_bound_j <= energy_j * (1 + 1e-9)


def test_a_run_follows_a_link_that_slows_and_resumes_without_its_file(
    rates, small, play, tmp_path, monkeypatch
):
    words = [*rates(), "rounds=3", "scheduler=optimal", "csi.pilots=4", "report.compare=true"]
    unbroken = play(*words)
    links = [row for row in unbroken.rows("links") if row["node"] == "b"]
    assert [(row["parent"], row["rate_mbps"]) for row in links] == [("a", 20), ("c", 5), ("a", 20)]
    close([row["airtime_s"] for row in links], [0.05, 0.2, 0.05])
    close([row["transmit_energy_j"] for row in unbroken.rows("rounds")], [0.255, 0.39, 0.255])
    assert "gain" not in (unbroken.path / "links.csv").read_text()

    broken, real = prepared(tmp_path / "broken", *small, *words), run_folder.write_checkpoint

    def stop_in_round_two(path, checkpoint, sizes):
        if checkpoint.round == 2:
            raise OSError("stopped")
        real(path, checkpoint, sizes)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="stopped"):
        patch.setattr(run_folder, "write_checkpoint", stop_in_round_two)
        play_locally(broken)
    (tmp_path / "rates.csv").unlink()
    resumed = play_locally(RunFolder(broken.path))
    assert model_distance(resumed, unbroken) == 0
    assert resumed.rows("links") == unbroken.rows("links")


def test_a_study_of_gains_refuses_rates(rates, tmp_path):
    done = cli("study", "depth", *rates()[:2], "study.draws=2", cwd=tmp_path)
    assert done.returncode and "rates.csv holds measured rates, and this study" in done.stderr


def test_assess_compares_on_the_rates_and_predicts_nothing(rates, tmp_path):
    (tmp_path / "floor.csv").write_text("name,x,y\nES,0,0\na,9,9\nb,20,9\nc,30,8")
    links = rates("a,ES,10, b,ES,1, b,a,20, c,a,5,")
    words = f"network.layout={tmp_path}/floor.csv", "cpu.samples_per_s=2000", "cpu.power_w=0.5"
    scenario = scenario_of(*links, *words, "scheduler=optimal")
    result = assess(scenario, Question(20, 24), radio="shannon")
    options = result["options"]
    assert list(options) == ["one_hop", "few_relays", "relays"]
    assert result["recommendation"] == "few_relays" and options["few_relays"]["relays"] == ["a"]
    close(options["one_hop"]["radio_j"]["value"], 0.6 * (0.1 + 1))
    close(options["relays"]["radio_j"]["value"], 0.6 * 0.1 + 0.9 * (0.05 + 0.2))
    page = assess_page(result, scenario.site.floor)
    assert result["margin_db"] is None and "for the rates as measured" in page
    assert not any(word in page for word in (" dB ", "RSSI", "csi.", "bandwidth", "survey"))
