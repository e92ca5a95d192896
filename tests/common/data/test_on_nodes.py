"""`data.on_nodes` in simulation, against runs in which everyone has all the data."""

import os

import numpy as np
import pytest
import yaml
from composing import compose_settings
from harness import events, model_distance, play_locally, prepared, statuses
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from recordings import (
    LIGHT,
    MARK,
    TASKS,
    assert_no_mark,
    contents,
    rows_of,
    write_plant,
    write_rows,
)

import relayfl
from common.caching import fresh_cache
from common.data.on_nodes.membership import check_in_locally, with_schema
from common.data.on_nodes.reading import Source, check_in, own_samples
from common.errors import InputError
from common.protocol.profile import Profile, RunningStats
from common.state.manifest import Manifest
from common.state.members import Member
from common.state.schema import SampleSpec
from relayfl.report.page import report_on
from relayfl.terminal.summary import describe
from server.records.folder import RunFolder
from server.round.scenario import load_scenario

ON_NODES = "data.on_nodes=true"


@pytest.fixture
def files(tmp_path):
    return write_plant(tmp_path / "plant")


@pytest.fixture
def run(files, tmp_path):
    def play(*words, **options):
        out = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        folder = prepared(out, *LIGHT, f"data.folder={tmp_path}/plant", *words)
        return RunFolder(play_locally(folder, **options).path)

    return play


def extended(folder, rounds):
    """As `relayfl resume` goes on, in a new process."""
    (folder.path / "config.yaml").write_text(yaml.safe_dump(folder.config | {"rounds": rounds}))
    folder = RunFolder(folder.path)
    with fresh_cache():
        folder.amend(check_in_locally(folder.manifest))
        return play_locally(folder)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=5), st.sampled_from([0, 1e9]))
def test_moments_add_up_to_those_of_all_values(sizes, offset):
    parts = [np.random.default_rng(n).normal(offset + n, 9, size) for n, size in enumerate(sizes)]
    parts.append(offset + np.array([-20, np.nan, 20]))
    total, values = sum(map(RunningStats.of, parts), RunningStats()), np.concatenate(parts)
    close([total.mean + 1, total.std], [np.nanmean(values) + 1, np.nanstd(values)], 1e-7)


@pytest.mark.parametrize("words", [*TASKS.values(), ("data.ignore=[life,fault]",)])
def test_the_model_and_the_metrics_are_those_of_one_test_set(words, run):
    ours, shared = (
        run(*words, ON_NODES, "network.candidates=2"),
        run(*words, "network.candidates=2"),
    )
    assert model_distance(ours, shared) < 1e-6
    for column in ("loss", *(metric.column for metric in shared.task.metrics)):
        close(*([row[column] for row in each.rows("rounds")] for each in (ours, shared)), 1e-6)
    assert (ours.path / "scaling.csv").read_text() == (shared.path / "scaling.csv").read_text()
    last, scores = ours.rows("rounds")[-1], relayfl.load(ours.path).scores[-3:]
    assert [row["samples"] for row in scores] == [27, 33, 21]
    assert (last["scored_machines"], last["scored_samples"]) == (3, 81)
    close(np.average([row["loss"] for row in scores], weights=[27, 33, 21]), last["loss"])
    assert_no_mark(*contents(ours.path))


def test_classes_that_machines_spell_differently_get_a_warning(files, run, caplog):
    write_rows(files["mill"], [row | {"fault": row["fault"].title()} for row in rows_of("mill")])
    folder = run(*TASKS["classification"], ON_NODES, "rounds=1")
    assert (
        "The classes Fine, Hot, fine, hot differ only in case or form, and are taken as"
        in caplog.text
    )
    assert folder.manifest.schema.classes == ("Jam", "fine", "hot")


def test_a_class_of_one_machine_counts_and_the_run_stops_at_its_target(run):
    folder = run(*TASKS["classification"], ON_NODES, "rounds=40", "target_accuracy=0.6")
    assert folder.manifest.schema.classes == ("fine", "hot", "jam")
    *earlier, last = (row["accuracy"] for row in folder.rows("rounds"))
    assert earlier and max(earlier) < 0.6 <= last


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda row: row | {"fault": ""}, "it has no value of data.target=fault"),
        (lambda row: row | {"speed": 1}, "it has the extra 'speed'"),
        (lambda row: row | {"flow": ""}, "it has no numbers in 'FLOW'"),
        (
            lambda row: row | {"fault": row["time"] % 2},
            "holds numbers, and the others' holds names",
        ),
        (lambda row: row | {"fault": f"{MARK} at {row['time']}"}, "it has no classes"),
        (lambda row: row | {"flow": f"{MARK} l", "Flow": 1}, "its columns differ"),
        (lambda row: {MARK: row["flow"], "x": 1}, "no header with the column data.target=fault"),
    ],
)
def test_a_machine_whose_data_differs_is_named_and_sits_out(change, problem, files, run, caplog):
    write_rows(files["mill"], list(map(change, rows_of("mill"))))
    folder = run(*TASKS["classification"], ON_NODES)
    assert events(folder).startswith("1: mill sits out: ") and problem in events(folder)
    assert statuses(folder)["mill"] == "data_refused" and "2 of 3 machines" in describe(folder)
    assert "Not scored" in report_on([folder.path], None).read_text()
    assert_no_mark(caplog.text.encode(), *contents(folder.path))
    files["mill"].unlink()
    without = run(*TASKS["classification"], ON_NODES, "rounds=1").manifest.schema
    assert folder.manifest.schema.mean == without.mean


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("data.target=faults", "no machine has data that can be used. lathe: .*data.target=faults"),
        ("data.target=fault data.ignore=lief", "did you mean 'LIFE'"),
        ("data.target=fault train.task=regression", "holds text"),
        ("data.folder=null", "data.folder must hold the machines' data"),
    ],
)
def test_what_stops_all_machines_is_refused(words, complaint, run):
    with pytest.raises(InputError, match=complaint):
        run(ON_NODES, *words.split())


def test_a_run_keeps_its_samples_while_the_recordings_grow(files, run):
    words = *TASKS["regression"], ON_NODES
    unbroken, first = run(*words, "rounds=3"), run(*words, "rounds=1")
    for name, path in files.items():
        write_rows(path, rows_of(name, 300))
    with files["press"].open("a") as file:
        file.write("300,5.1,4.")  # the logger is in mid-line
    assert model_distance(extended(first, 3), unbroken) == 0 and not events(first)
    assert [member.train for member in run(*words).manifest.members] == [237] * 3

    rows = rows_of("mill", 300)
    rows[5]["flow"] += 1
    write_rows(files["mill"], rows)
    later = extended(first, 4)
    assert "4: mill sits out: the samples that it had when the run began" in events(later)
    assert statuses(later, 4)["mill"] == "data_refused"
    write_rows(files["mill"], rows_of("mill", 400))
    assert statuses(extended(later, 5), 5)["mill"] == "aggregated"


@pytest.mark.parametrize(
    ("task", "begun", "rest"),
    [("classification", "9,5,5,700,ho", "t\r\n"), ("regression", "9,5,5,7", "00,hot\r\n")],
)
def test_a_line_that_was_half_written_is_no_class_and_no_change(task, begun, rest, files, run):
    with files["press"].open("a", newline="") as file:
        file.write(begun)
        file.flush()
        folder = run(*TASKS[task], ON_NODES, "rounds=1")
        file.write(rest + "10,5,5,700,fine\r\n")
    assert "ho" not in folder.manifest.schema.classes
    assert not events(extended(folder, 2))


def test_a_layout_can_make_a_folder_of_tables_one_machine(files, run, tmp_path):
    write_rows(tmp_path / "plant/press/monday.csv", rows_of("press"))
    files["press"].rename(tmp_path / "plant/press/tuesday.csv")
    (tmp_path / "floor.csv").write_text("name,x,y\nES,0,0\npress,9,0\nmill,0,9\nlathe,9,9\n")
    folder = run(*TASKS["regression"], ON_NODES, f"network.layout={tmp_path}/floor.csv")
    assert [row["samples"] for row in folder.rows("floor")] == [2 * 93, 141, 117, 0]
    (tmp_path / "floor.csv").write_text("name,x,y\nES,0,0\npress,9,0\nmil,0,9\nlathe,9,9\n")
    with pytest.raises(InputError, match=r"'mill', but the floor .* did you mean 'mil'"):
        run(*TASKS["regression"], ON_NODES, f"network.layout={tmp_path}/floor.csv")


def add_images(folder, label, numbers):
    (folder / label).mkdir(parents=True, exist_ok=True)
    for number in numbers:
        Image.new("RGB", (8, 8), (number, len(label) * 40, 0)).save(
            folder / label / f"{number}.png"
        )


def test_a_node_holds_out_its_own_images_and_new_ones_wait_for_a_new_run(tmp_path):
    for machine, labels in (("a", ("dent", "ok")), ("b", ("ok", "scratch"))):
        for label in labels:
            add_images(tmp_path / "images" / machine, label, range(20, 30))
    words = "data.name=folders", f"data.folder={tmp_path}/images", "data.image_size_px=8"
    folder = play_locally(prepared(tmp_path / "run", *words, ON_NODES, "rounds=1"))
    assert folder.manifest.schema.classes == ("dent", "ok", "scratch")
    assert [(member.train, member.test) for member in folder.manifest.members] == [(16, 4)] * 2
    add_images(tmp_path / "images/a", "ok", [1])  # the latest by its time alone
    os.utime(tmp_path / "images/a/ok/1.png", (4e9, 4e9))
    add_images(tmp_path / "images/b", "ok", [99])  # and by its name alone
    os.utime(tmp_path / "images/b/ok/99.png", (0, 0))
    assert not events(extended(folder, 2))
    (tmp_path / "images/b/ok/20.png").unlink()
    assert "b sits out" in events(extended(folder, 3))


FUNCTIONS = f"""
import numpy as np
def sets(labels):
    labels = np.array(labels * 10)
    inputs = np.arange(3.0 * len(labels)).reshape(-1, 3)
    return (inputs[:-4], labels[:-4]), (inputs[-4:], labels[-4:])
def low(): return sets([0, 1])
def high(): return sets([3, 3])
def low_floats(): return sets([0.0, 1.0])
def high_floats(): return sets([2.0, 2.0])
def lives(): return sets([900.5, 1100.5])
def one_hot(): return sets([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
def raising(): return float("{MARK}x")
def texts(): return [("{MARK}", 0)], [("{MARK}", 1)]
"""


@pytest.mark.parametrize(
    ("names", "task", "classes", "labels"),
    [
        ("low high", "classification", 4, [3] * 4),
        ("low_floats high_floats", "classification", 3, [2] * 4),
        ("low one_hot", "classification", 3, [1, 2] * 2),
        ("low_floats lives", "regression", 0, [900.5, 1100.5] * 2),
    ],
)
def test_functions_agree_as_their_pooled_labels_would(names, task, classes, labels, tmp_path):
    (tmp_path / "own.py").write_text(FUNCTIONS)
    sources = [Source.given(f"{tmp_path}/own.py:{name}", name) for name in names.split()]
    manifest = Manifest(compose_settings([ON_NODES]))
    manifest = with_schema(manifest, [check_in(source, manifest) for source in sources])
    assert (manifest.schema.task, len(manifest.schema.classes)) == (
        task,
        classes,
    )
    assert own_samples(sources[1], manifest)[1].labels.tolist() == labels


@pytest.mark.parametrize(
    ("name", "problem"), [("raising", "line 13: ValueError"), ("texts", "input")]
)
def test_a_functions_error_is_told_without_its_data(name, problem, tmp_path):
    (tmp_path / "own.py").write_text(FUNCTIONS)
    profile = check_in(
        Source.given(f"{tmp_path}/own.py:{name}"), Manifest(compose_settings([ON_NODES]))
    )
    assert profile.member.name == "own" and problem in profile.member.problem
    assert_no_mark(repr(profile).encode())


def test_an_error_in_training_is_told_without_its_text(run, tmp_path, capsys):
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Linear):\n"
        "    def __init__(self): super().__init__(8, 1)\n"
        "    def forward(self, x):\n"
        f"        assert len(x) != 29, '{MARK[:3]}' + '{MARK[3:]}'  # the press's last batch\n"
        "        return super().forward(x.flatten(1))\n"
    )
    folder = run(*TASKS["regression"], ON_NODES, f"model.function={tmp_path}/net.py:Net")
    assert "press dropped out" in events(folder) and "line 5: AssertionError" in events(folder)
    assert_no_mark(capsys.readouterr().err.encode(), *contents(folder.path))


def test_a_standard_set_is_dealt_out_with_its_test_set(play):
    ours, shared = play(ON_NODES), play()
    assert model_distance(ours, shared) == 0
    for column in ("accuracy", "macro_f1", "loss"):
        close(ours.rows("rounds")[-1][column], shared.rows("rounds")[-1][column], 1e-6)


def test_scoring_is_charged_to_every_machine_that_scores(run):
    words = *TASKS["regression"], "cpu.samples_per_s=100", "cpu.power_w=2", "round_deadline_s=auto"
    words += "downlink.rate_bps_hz=2", "radio.receive_circuit_w=0.5", "network.candidates=2"
    ours, shared = run(*words, ON_NODES, "battery.capacity_j=50"), run(*words)
    row, plain = ours.rows("rounds")[0], shared.rows("rounds")[0]
    compute_j, listen_j = 81 / 3 / 100 * 2, 5000 / (2 * 100e6) * 0.5
    close(row["compute_energy_j"] - plain["compute_energy_j"], compute_j)
    close(row["overhead_energy_j"] - plain["overhead_energy_j"], listen_j)  # of the one not drawn
    close(row["scoring_energy_j"], compute_j + listen_j)
    close(row["duration_s"] - plain["duration_s"], 33 / 3 / 100)
    assert sorted(statuses(ours).values()) == ["aggregated", "aggregated", "not_drawn"]
    for name in ("lathe", "mill", "press"):
        own = [row for row in ours.rows("nodes") if row["node"] == name]
        spent_j = sum(value for row in own for key, value in row.items() if key.endswith("_j"))
        close((1 - own[-1]["charge"]) * 50, spent_j)


def test_scoring_takes_the_models_own_forward_flops(files, tmp_path):
    words = *LIGHT, *TASKS["regression"], ON_NODES, f"data.folder={tmp_path}/plant"
    scenario = load_scenario(compose_settings([*words, "cpu.flops_per_cycle=1"]))
    close(scenario.scoring_cycles, np.array([27, 33, 21]) * 2 * (8 * 64 + 64 * 64 + 64))


def test_a_round_that_nobody_scores_has_no_figure(run):
    def meddle(order, work):
        if order.scoring and order.round == 2:
            raise RuntimeError("no")
        return work()

    folder = run(*TASKS["classification"], ON_NODES, "target_accuracy=0.99", meddle=meddle)
    row = folder.rows("rounds")[-1]
    assert (row["accuracy"], row["scored_machines"], row["scoring_energy_j"]) == (None, 0, 0)
    assert "(round 1)" in describe(folder) and "diverged" not in describe(folder) + events(folder)
    assert report_on([folder.path], None).exists()


@pytest.mark.long
def test_the_report_shows_each_machine_with_the_worst_first(run, page):
    folder = run(*TASKS["regression"], ON_NODES)
    page.goto(report_on([folder.path], None).as_uri())
    worst_first = sorted(folder.rows("scores")[-3:], key=lambda row: -row["rmse"])
    shown = [line.split("\t") for line in page.locator(".titled tr").all_inner_texts()[1:]]
    scores = [[f"{r[column]:.4g}" for column in ("rmse", "trivial_rmse")] for r in worst_first]
    assert [line[2:] for line in shown] == scores
    assert [line[:2] for line in shown] == [[r["node"], str(r["samples"])] for r in worst_first]
    assert f"Worst machine    {shown[0][0]}: RMSE {shown[0][2]}" in describe(folder)


def test_a_machine_with_huge_samples_sits_out():
    def profile(name, shape):
        return Profile(Member(name, 9, 9, digest="0"), SampleSpec("arrays", shape, "none"))

    profiles = [profile("a", (10**6, 10**6)), profile("b", (3,))]
    manifest = with_schema(Manifest(compose_settings([ON_NODES])), profiles)
    assert manifest.schema.form.shape == (3,) and "has over" in manifest.members[0].problem


def test_complex_labels_are_refused_and_not_cut_to_their_real_part(tmp_path):
    (tmp_path / "own.py").write_text(FUNCTIONS + "def waves(): return sets([1j, 2.5])")
    manifest = Manifest(compose_settings([ON_NODES]))
    profile = check_in(Source.given(f"{tmp_path}/own.py:waves"), manifest)
    assert "its labels are complex" in profile.member.problem
