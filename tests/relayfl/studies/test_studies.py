import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from composing import compose_settings
from helpers import cli, close, configured, drawn
from scipy import stats

from common.errors import InputError
from common.wireless.plan import Plan
from relayfl.studies import statistics
from relayfl.studies.bound import Ridge, group_heads
from relayfl.studies.depth import rounding_error
from relayfl.studies.energy import summarise_draws
from relayfl.studies.folder import claim, default_folder
from relayfl.studies.learning import nmse
from relayfl.studies.outage import direct_gains, is_outage, outage
from relayfl.studies.study import Design, Study
from server.round.planning import plan_round
from server.round.scenario import load_scenario
from server.scheduling.schedule import schedule


def test_intervals_against_scipy_and_tables():
    values = [1.0, 4, 2, 8, 5]
    close(statistics.mean(values)[1:], stats.ttest_1samp(values, 0).confidence_interval())
    close(statistics.proportion(7, 90)[1:], stats.binomtest(7, 90).proportion_ci(), 1e-6)
    close(statistics.proportion(0, 3_000_000).high, 1e-6, 0.01)
    assert statistics.median(range(1, 101)) == (50.5, 40, 61)
    assert math.isnan(statistics.median(values).low)


def test_rounding_errors_add_up_along_a_chain():
    """Hop k rounds a mean of k updates, of variance 1 / k, and counts k / n: k / n² in all."""
    settings, nothing = configured(compression__method="int8"), np.zeros(9)
    star, chain = (Plan(parent, *[nothing] * 3) for parent in (np.full(9, -1), np.arange(9) - 1))
    close(rounding_error(chain, settings) / rounding_error(star, settings), math.sqrt(5), 0.05)


def test_nmse_by_hand():
    close(nmse([1, 4, math.nan], [2, 2, 5]), 5 / 8)


def test_ratios_leave_out_draws_that_planned_other_numbers(tmp_path):
    study = Study(Design("x", ["a", "b"], [], [], 2, {}, 0), configured(), tmp_path, 1)
    cells = [("a", 0, 5, 2.0), ("a", 1, 5, 2.0), ("b", 0, 5, 6.0), ("b", 1, 3, 1.0)]
    columns = ("scheme", "seed", "participants", "energy_j")
    rows = [dict(zip(columns, row, strict=True)) for row in cells]
    line = summarise_draws(study, rows)[1]
    assert (line["ratio"], line["paired_draws"], line["participants"]) == (3, 1, 4)


def test_the_outage_shortcut_counts_what_planning_every_draw_does(tmp_path):
    schemes = ["paper", "fixed_threshold", "two_hop", "one_hop", "random_relays", "optimal"]
    settings = configured(network__nodes=10, uplink__payload_bits=1000)
    design = Design("outage", schemes, ["radio.max_power_dbm"], [-13], 120, {}, 120)
    study = Study(design, settings, tmp_path, 1)
    states = [
        drawn(seed=seed, network__nodes=10, uplink__payload_bits=1000)[0] for seed in range(120)
    ]
    close(direct_gains(settings, range(120)), [state.gain[:, -1] for state in states])
    counted = {row["scheme"]: row["events"] for row in outage(study).rows}
    for case in study.cases():
        plans = [schedule(s, replace(case.settings, seed=n))[0] for n, s in enumerate(states)]
        assert counted[case.labels["scheme"]] == sum(plan.participants < 10 for plan in plans)
    assert 0 < counted["paper"] < counted["one_hop"] < 120


def test_outage_follows_the_hop_limit(tmp_path):
    (tmp_path / "chain.csv").write_text("from,to,gain_db\na,ES,-80\nb,a,-80\nc,b,-80\n")
    floor = {"channel__name": "measured", "channel__file": str(tmp_path / "chain.csv")}
    for hops, expected in ((1, True), (2, True), (3, False), (None, False)):
        assert (
            is_outage(*drawn(scheduler__name="optimal", scheduler__max_hops=hops, **floor))
            == expected
        )


def test_the_ridge_minimum_has_zero_gradient():
    problem = Ridge.drawn(0, 3)
    best, _ = problem.minimum(np.full(3, 1 / 3))
    gradients = problem.sample_gradients(np.arange(3), np.tile(best, (3, 1)))
    assert np.abs(gradients.mean(axis=(0, 1))).max() < 1e-12 * np.abs(gradients).max()


@pytest.mark.long
def test_a_study_goes_on_where_it_stopped(tmp_path):
    words = "study", "energy_cdf", "quick=true", "study.schemes=[paper,one_hop]"
    assert cli(*words, cwd=tmp_path).returncode == 0
    (folder,) = (tmp_path / "outputs/studies").iterdir()
    table, (kept, lost) = (folder / "energy_cdf.csv").read_text(), sorted(folder.glob("pieces/*"))
    assert len(list(csv.DictReader(table.splitlines()))) == 12
    assert (folder / "energy_cdf.pdf").read_bytes().startswith(b"%PDF")
    lost.unlink()
    written_ns = kept.stat().st_mtime_ns
    assert cli(*words, cwd=tmp_path).returncode == 0
    assert (
        folder / "energy_cdf.csv"
    ).read_text() == table and kept.stat().st_mtime_ns == written_ns
    assert "other settings" in cli(*words, "seed=1", f"out={folder}", cwd=tmp_path).stderr


def test_kept_work_is_never_silently_from_other_code(tmp_path, caplog):
    script = tmp_path / "mine.py"
    script.write_text("relays = 5")
    design = Design("x", ["paper"], [], [], 2, {}, 0)
    settings = configured(scheduler__function=f"{script}:schedule")
    study = Study(design, settings, tmp_path / "study", 1)
    first = default_folder(study)
    for _ in range(2):
        claim(study)
    assert not caplog.text
    (study.folder / "code.txt").write_text("another")
    claim(study)
    assert "code has changed" in caplog.text

    script.write_text("relays = 6")
    assert default_folder(study) != first
    with pytest.raises(InputError, match="other settings or input files"):
        claim(study)


def test_the_bound_takes_a_relay_with_all_below_it_as_one_node(fixed_tree):
    words = fixed_tree([-1, 0, 1, 2, -1, -2])
    round_ = plan_round(load_scenario(compose_settings([*words, "network.nodes=6"])), 1)
    assert group_heads(round_).tolist() == [0, 0, 0, 0, 4, 5]


@pytest.mark.long
def test_the_bound_study_follows_the_hop_limit(tmp_path):
    def bounds(word):
        result = cli("study", "bound", "quick=true", word, f"out={len(word)}", cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        lines = csv.DictReader((tmp_path / f"{len(word)}/summary.csv").read_text().splitlines())
        return {line["scheme"]: float(line["bound"]) for line in lines}

    one, deep = bounds("scheduler.max_hops=1"), bounds("scheduler.max_hops=null")
    assert one["paper"] == deep["paper"] and one["one_hop"] == deep["one_hop"]
    assert deep["optimal"] != one["optimal"]
    close(one["optimal"], one["one_hop"], 0.02)  # both have each node as a group of its own


@pytest.mark.long
def test_the_users_channel_wins_over_the_studys(tmp_path):
    config = cli("study", "csi", "channel=dual_slope", "--cfg", "job", cwd=tmp_path).stdout
    assert "name: dual_slope" in config and "inf_los" not in config
    assert "study.schemes" in cli("study", "csi", "scheduler=optimal", cwd=tmp_path).stderr


@pytest.mark.long
def test_a_sweep_of_studies(tmp_path):
    words = "study", "bound", "-m", "quick=true", "seed=0,5", "out=sweep"
    result = cli(*words, "hydra/launcher=joblib", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for job, seed in ((0, "0"), (1, "5")):
        rows = list(csv.DictReader((tmp_path / f"sweep/{job}/bound.csv").open()))
        assert rows[0]["seed"] == seed and all(float(r["gap"]) < float(r["bound"]) for r in rows)
