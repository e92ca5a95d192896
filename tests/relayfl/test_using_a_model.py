"""Whether a model is worth using, and using it: the trivial answer, baselines and predict."""

import csv
import shutil

import numpy as np
import pytest
from engines import COLUMNS, write_engines
from harness import play_locally, prepared
from helpers import ROOT, cli, close

import relayfl
from common.data.dataset import load_dataset
from relayfl.launch.runs import resume_run
from relayfl.report.page import report_on
from relayfl.terminal.summary import describe
from server.records.folder import RunFolder

SENSORS = ROOT / "tests/inputs/sensors"
STATE = "data.target=state"
EAGER = "train.optimizer=adam", "train.learning_rate=0.01"


@pytest.fixture
def run(tmp_path):
    def play(folder, *words):
        out = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        light = "data.name=tables", "rounds=1", "scheduler.power=exact"
        return play_locally(prepared(out, *light, f"data.folder={SENSORS / folder}", *words))

    return play


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def page_of(*folders):
    return report_on([folder.path for folder in folders], folders[0].path / "r.html").read_text()


@pytest.mark.parametrize("on_nodes", [False, True])
def test_a_model_of_noise_is_no_better_than_the_commonest_class(on_nodes, run):
    folder = run("rare_fault_no_signal", STATE, f"data.on_nodes={on_nodes}", *EAGER)
    assert "always answering 'ok' gives accuracy 0.950, macro F1 0.487" in describe(folder)
    other = run("plain", STATE, *EAGER)
    for text in (describe(folder), page_of(folder), page_of(folder, other)):
        assert "The model is no better than the trivial answer." in text
    assert "better than" not in describe(other)


@pytest.mark.parametrize("on_nodes", [False, True])
def test_a_regression_stands_beside_the_mean_of_its_training_part(on_nodes, run):
    folder = run("newest_first", "data.target=wear_mm", f"data.on_nodes={on_nodes}")
    files = sorted((SENSORS / "newest_first").iterdir())
    wear = np.array([[float(row["wear_mm"]) for row in table(file)] for file in files])
    expected = np.sqrt(np.mean((wear[:, :12] - wear[:, 12:].mean()) ** 2))
    close(folder.rows("rounds")[0]["trivial_rmse"], expected, 1e-5)
    assert f"always answering the mean gives RMSE {expected:.4g}" in describe(folder)


def test_other_data_has_its_trivial_answer_too(play):
    folder = play(f"data.function={ROOT}/tests/inputs/python/regression_rul.py:data", "rounds=1")
    data = load_dataset(folder.manifest)
    mean = np.unique(np.hstack([data.shard(node, "").labels for node in range(6)])).mean()
    expected = np.sqrt(np.mean((data.test.labels - mean) ** 2))
    close(folder.rows("rounds")[0]["trivial_rmse"], expected, 1e-3)
    close(play("rounds=1").rows("rounds")[0]["trivial_accuracy"], 0.1)


@pytest.mark.parametrize("on_nodes", [False, True])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("tail_unseen_class", "Training never sees the class seized, which 20 of 24"),
        ("tail_one_class", "No test sample has the class worn"),
    ],
)
def test_a_test_set_of_other_classes_gets_a_warning(name, words, on_nodes, run, caplog):
    folder = run(name, STATE, f"data.on_nodes={on_nodes}")
    for text in (caplog.text, describe(folder), page_of(folder)):
        assert words in text and "data.test_machines or data.test_fraction" in text


def test_a_run_without_participants_says_first_that_nothing_was_trained(run, caplog):
    folder = run("plain", STATE, "uplink.payload_bits=model", "radio.bandwidth_hz=1e3")
    assert "uplink.deadline_ms=auto round_deadline_s=auto" in caplog.text
    assert "nothing was trained" in describe(folder).split("\n")[0]
    assert "ccuracy" not in describe(folder)
    assert '"conclusion">Nothing was trained' in page_of(folder)
    with pytest.raises(relayfl.InputError, match="nothing was trained"):
        relayfl.load(folder.path).predict(SENSORS / "plain/pump_a.csv")


@pytest.mark.parametrize("on_nodes", [False, True])
def test_the_baselines_are_runs_of_one_machine(on_nodes, run, tmp_path):
    words = "data.target=temp_c", "data.ignore=state", "train.batch_size=500", "train.epochs=1"
    words += "rounds=3", "server.optimizer=momentum", "train.learning_rate=0.1"
    folder = run("plain", *words, "report.baselines=true", f"data.on_nodes={on_nodes}")
    folder = resume_run(folder.path)
    alone, central = relayfl.load(folder.path).baselines
    close(central["rmse"], folder.rows("rounds")[-1]["rmse"], 1e-5)  # one step a round is FedSGD
    assert alone["rmse"] != central["rmse"] and "In one place" in describe(folder)

    for name in ("a", "b"):
        (tmp_path / "twins").mkdir(exist_ok=True)
        shutil.copy(SENSORS / "plain/pump_a.csv", tmp_path / f"twins/{name}.csv")
    twins = resume_run(run(tmp_path / "twins", *words, "report.baselines=true").path)
    close(twins.baselines()[0]["rmse"], twins.rows("rounds")[-1]["rmse"], 1e-5)


def test_a_machine_alone_is_tested_on_its_own_rows(run):
    words = "data.target=@file", "rounds=8", "report.baselines=true", "train.learning_rate=0.1"
    folder = resume_run(run("label_in_file", *words, "data.test_fraction=0.5").path)
    alone, _ = folder.baselines()
    assert alone["accuracy"] == 1  # each is tested only on its own class
    assert "does not beat each machine alone" in describe(folder)


def held_out_rows(source, target, rows):
    header, *lines = source.read_text().splitlines()
    target.parent.mkdir(exist_ok=True)
    target.write_text("\n".join([header, *lines[-rows:]]) + "\n")
    return target


@pytest.mark.parametrize("words", ["data.scaling=fleet", "data.scaling=machine data.on_nodes=true"])
def test_predict_on_the_held_out_rows_gives_the_runs_own_accuracy(words, run, tmp_path):
    folder = run("category_column", STATE, "data.window=3", "train.balance=1", *words.split())
    right = []
    for source in sorted((SENSORS / "category_column").iterdir()):
        file = held_out_rows(source, tmp_path / "new" / source.name, 12)
        rows, truth = relayfl.load(folder.path).predict(file), table(file)[2:]
        assert [row["time"] for row in rows] == [row["time"] for row in truth]
        right += [
            (a["prediction"] == b["state"], a["probability"])
            for a, b in zip(rows, truth, strict=True)
        ]
    last = folder.rows("rounds")[-1]
    close(np.mean([hit for hit, _ in right]), last["accuracy"])
    close(np.mean([-np.log(p if hit else 1 - p) for hit, p in right]), last["loss"], 1e-5)


@pytest.mark.parametrize("scaling", ["fleet", "machine"])
def test_the_preset_learns_the_life_of_engines_that_it_never_saw(scaling, run, tmp_path):
    fleet = write_engines(tmp_path / "fleet.txt", 8)
    words = "+experiment=sensors", COLUMNS, "data.target=life", "data.test_machines=[7,8]"
    folder = run(fleet, *words, "rounds=12", f"data.scaling={scaling}")
    last = folder.rows("rounds")[-1]
    assert last["rmse"] < 0.7 * last["trivial_rmse"]

    rows = np.loadtxt(fleet)
    np.savetxt(tmp_path / "new.txt", rows[rows[:, 0] >= 7, :-1], "%.10g")  # without the target
    life = {(f"{unit:g}", f"{cycle:g}"): left for unit, cycle, *_, left in rows}
    found = relayfl.load(folder.path).predict(tmp_path / "new.txt")
    errors = [row["prediction"] - life[row["machine"], row["time"]] for row in found]
    close(np.sqrt(np.mean(np.square(errors))), last["rmse"], 1e-5)


def test_predict_gives_the_reconstruction_error_of_a_long_export(run, tmp_path):
    folder = run("historian_long", "data.window=6")
    for source in (SENSORS / "historian_long").iterdir():
        held_out_rows(source, tmp_path / "new" / source.name, 30)
    errors = [
        row["reconstruction_error"] for row in relayfl.load(folder.path).predict(tmp_path / "new")
    ]
    close(np.sqrt(np.mean(np.square(errors))), folder.rows("rounds")[-1]["rmse"], 1e-5)


@pytest.mark.long
def test_the_command_writes_a_table_and_refuses_a_file_that_lacks_an_input(run, tmp_path):
    folder = run("plain", STATE)
    done = cli(
        "predict", folder.path, SENSORS / "label_in_file/healthy.csv", "-o", "o.csv", cwd=tmp_path
    )
    rows = table(tmp_path / "o.csv")
    assert done.returncode == 0 and len(rows) == 40
    assert list(rows[0]) == ["time", "prediction", "probability"]
    with pytest.raises(
        relayfl.InputError, match="lacks vib_mm_s, current_a, which the model takes"
    ):
        relayfl.load(folder.path).predict(SENSORS / "thousands/pump_a.csv")


def test_a_released_folder_predicts(monkeypatch):
    monkeypatch.chdir(ROOT)
    fixture = ROOT / "tests/run_format_2_tables"
    settings = RunFolder(fixture / "run").settings
    file = sorted((fixture / "plant").iterdir())[0]
    rows = relayfl.load(fixture / "run").predict(file)
    assert len(rows) == len(table(file)) - settings.data.window + 1
