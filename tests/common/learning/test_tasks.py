"""Regression, reconstruction, losses, local optimisers and tables of sensor readings."""

import csv

import numpy as np
import pytest
import torch
from composing import compose_settings
from harness import model_distance, model_of, play_locally, prepared, statuses
from helpers import ROOT, close
from torch.nn import functional

from client.training import cached_model, train
from common.data.dataset import load_dataset
from common.errors import InputError
from common.randomness import generator
from relayfl.report.page import report_on
from relayfl.terminal.summary import describe
from server.round.scenario import load_scenario

INPUTS = ROOT / "tests/inputs/python"
SKAB = ROOT.parent / "shared/measured/skab"


def both(name):
    return f"model.function={INPUTS}/{name}.py:model", f"data.function={INPUTS}/{name}.py:data"


def spying(orders):
    return lambda order, work: orders.append(order) or work()


def test_a_regression_through_relays_equals_flat_fedavg_by_hand(play):
    folder = play(
        *both("regression_rul"), "rounds=1", "train.batch_size=100", meddle=spying(orders := [])
    )
    data, start = (
        load_dataset(folder.manifest),
        np.frombuffer(orders[0].weights, "<f4").astype(float),
    )

    def with_ones(samples):
        return np.c_[samples.inputs, np.ones(len(samples))]

    shards = [data.shard(order.node, order.name) for order in orders]
    # One full batch each: the weighted mean of their steps is one step on all their samples.
    inputs, hours = np.vstack(list(map(with_ones, shards))), np.hstack([s.labels for s in shards])
    expected = start - 0.01 * 2 * inputs.T @ (inputs @ start - hours) / len(hours)
    state, (row,) = model_of(folder), folder.rows("rounds")
    assert row["relays"] and "accuracy" not in row
    assert np.abs(np.r_[state["weight"][0], state["bias"]] - expected).max() < 1e-5
    close(
        row["rmse"],
        np.sqrt(np.mean((with_ones(data.test) @ expected - data.test.labels) ** 2)),
        1e-5,
    )
    close(row["loss"], row["rmse"] ** 2, 1e-5)


def test_a_regression_stops_at_its_target_and_is_reported_as_one(play, tmp_path):
    folder = play(*both("regression_rul"), "rounds=60", "train.epochs=9", "target_accuracy=5")
    errors = [row["rmse"] for row in folder.rows("rounds")]
    assert min(errors[:-1]) > 5 >= errors[-1] and describe(folder).startswith("RMSE")
    play("rounds=1")
    page = report_on([tmp_path], None).read_text()
    assert "RMSE against all energy" in page and "Accuracy against all energy" in page
    with pytest.raises(InputError, match="an accuracy is a fraction"):
        play("target_accuracy=5")


@pytest.mark.parametrize(
    "words", [both("autoencoder"), both("autoencoder")[1:], ["train.task=reconstruction"]]
)
def test_an_autoencoder_trains_on_its_input(words, play):
    folder = play(*words, "rounds=4", "train.optimizer=adam", "train.epochs=5")
    first, *_, final = folder.rows("rounds")
    assert folder.facts["task"] == "reconstruction" and final["rmse"] < 0.95 * first["rmse"]


def test_macro_f1_by_hand(play):
    folder = play(meddle=spying(orders := []))
    model = cached_model(orders[0].settings_json)
    data = model.data
    model.module.load_state_dict(model_of(folder))
    answers = model.module.eval()(model.tensors_of(data.test)[0]).argmax(1).numpy()
    scores = []
    for label in range(10):
        hits = np.sum((answers == label) & (data.test.labels == label))
        precision, recall = hits / max(np.sum(answers == label), 1), hits / 20
        scores.append(2 * precision * recall / (precision + recall) if hits else 0)
    row = folder.rows("rounds")[-1]
    close(
        [row["macro_f1"], row["accuracy"]], [np.mean(scores), np.mean(answers == data.test.labels)]
    )
    assert row["macro_f1"] != row["accuracy"]


def test_a_loss_of_the_users_own(play, tmp_path):
    (tmp_path / "losses.py").write_text(
        "from torch.nn import L1Loss, functional\n"
        "def doubled(outputs, targets): return 2 * functional.cross_entropy(outputs, targets)\n"
        "def detached(outputs, targets): return outputs.detach().sum()\n"
        "def broken(outputs, targets): return outputs.nothing\n"
    )
    key = f"train.loss={tmp_path}/losses.py"
    own, plain = play(f"{key}:doubled", "train.learning_rate=0.005"), play()
    assert model_distance(own, plain) < 1e-4
    close(own.rows("rounds")[-1]["loss"], 2 * plain.rows("rounds")[-1]["loss"], 1e-4)
    row = play(*both("regression_rul"), f"{key}:L1Loss").rows("rounds")[-1]
    assert 0.9 * row["rmse"] < row["loss"] < row["rmse"]
    for name, complaint in (
        ("detached", "without a gradient"),
        ("broken", "line 4: AttributeError"),
    ):
        with pytest.raises(InputError, match=f"train.loss=.*{complaint}"):
            play(f"{key}:{name}")


@pytest.mark.parametrize("model", ["model.dropout=0", both("diverges")])
@pytest.mark.parametrize(
    ("words", "optimizer"),
    [
        ("train.momentum=0.9", lambda p: torch.optim.SGD(p, 0.01, 0.9, weight_decay=0.1)),
        ("train.optimizer=adam", lambda p: torch.optim.Adam(p, 0.01, weight_decay=0.1)),
    ],
)
def test_local_optimisers_equal_a_plain_training_loop(words, optimizer, model, play):
    options = words, "train.weight_decay=0.1", "train.proximal_mu=2", "train.batch_size=500"
    play(*np.atleast_1d(model), *options, "train.epochs=4", "rounds=1", meddle=spying(orders := []))
    order, flat = orders[0], cached_model(orders[0].settings_json)
    change = train(order)[0]
    flat.write(start := np.frombuffer(order.weights, "<f4"))
    inputs, labels = flat.tensors_of(flat.data.shard(order.node, order.name))
    anchors, stepper = [p.detach().clone() for p in flat.trained], optimizer(flat.trained)
    for _ in range(4):
        stepper.zero_grad()
        pull = sum((p - a).square().sum() for p, a in zip(flat.trained, anchors, strict=True))
        (functional.cross_entropy(flat.module.train()(inputs), labels) + pull).backward()
        stepper.step()
    assert np.linalg.norm(flat.read() - start - change) < 1e-3 * np.linalg.norm(change)


@pytest.fixture
def plant(tmp_path):
    """Three recordings of 200 rows. `step` counts the rows; `life` is 500 + 40 × the current."""
    (tmp_path / "plant/hall").mkdir(parents=True)
    for number, name in enumerate(("pump 10", "pump 2", "hall/fan")):
        current = generator(number, "current").normal(5, 2, 200).round(2)
        rows = [
            (f"2030-01-01 08:{n // 60}:{n % 60}", n, c, 500 + 40 * c, "hot" if c > 5 else "fine")
            for n, c in enumerate(current)
        ]
        with (tmp_path / f"plant/{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("time", "step", "Current (A)", "life", "state"), *rows])
    return "data.name=tables", f"data.folder={tmp_path}/plant", "scheduler.power=exact"


def tables(*words):
    scenario = load_scenario(compose_settings(words))
    return scenario, load_dataset(scenario.manifest)


def test_windows_never_straddle_the_split_and_scaling_knows_only_the_training_part(plant):
    scenario, data = tables(*plant, "data.target=state", "data.window=10", "data.ignore=life")
    assert scenario.names == ("hall/fan", "pump 2", "pump 10")
    assert scenario.samples.tolist() == [151] * 3 and data.test.inputs.shape == (3 * 31, 2, 10)
    mean, spread = 79.5, np.sqrt((160**2 - 1) / 12)
    close([data.preprocessor.mean[0], data.preprocessor.std[0]], [mean, spread])
    own = data.shard(0, "pump 2")
    for samples, first, final in ((own, 0, 159), (data.test, 160, 199)):
        steps = (samples.inputs[:, 0] * spread + mean).round()
        assert (steps.min(), steps.max()) == (first, final) and (np.diff(steps) == 1).all()
    current = own.inputs[:, 1, -1] * data.preprocessor.std[1] + data.preprocessor.mean[1]
    assert (own.labels == (current > 5.001)).all()


@pytest.mark.parametrize(
    ("words", "column", "worst", "best"),
    [
        ("data.target=state data.ignore=[step,life]", "macro_f1", 0.9, 1),
        ("data.target=life data.ignore=step,state", "rmse", 8, 0.1),  # its spread is 80
        ("data.ignore=step,life,state", "rmse", 0.2, 0),
    ],
)
def test_tables_train_with_the_built_in_model(words, column, worst, best, plant, tmp_path):
    options = "rounds=5", "train.optimizer=adam", "train.learning_rate=0.003"
    folder = play_locally(prepared(tmp_path / "run", *plant, *words.split(), *options))
    assert min(worst, best) <= folder.rows("rounds")[-1][column] <= max(worst, best)
    assert "Current (A)" in (folder.path / "scaling.csv").read_text()


def test_a_recording_is_read_as_tolerantly_as_a_layout(plant, tmp_path, caplog):
    words = *plant, "data.target=LIFE", "data.window=3", "data.ignore=[state]"
    before, path = tables(*words)[1], tmp_path / "plant/pump 2.csv"
    header, *rows = (line.split(",")[::-1] for line in path.read_text().splitlines())
    lines = [["Pump 2"], header, ["", "h", "A", "", ""], *rows]
    path.write_text("\r\n".join(map(";".join, lines)).replace(".", ","), "utf-16")
    assert tables(*words, "seed=1")[1].digest == before.digest
    rows[50][2] = "NaN"
    path.write_text("\n".join(map(";".join, lines)))
    assert tables(*words, "seed=2")[0].samples.tolist() == [158, 155, 158]
    assert "Left out 3 windows" in caplog.text
    path.write_text(path.read_text() + "\nTotal;1;2;3;")
    with pytest.raises(InputError, match="line 204: 'Total' looks like"):
        tables(*words, "seed=3")
    path.write_text("life;step;flow\n1;1;1 200,5\n2;2;1 300,5\n")
    with pytest.raises(
        InputError, match=r"pump 2: .* no numbers in 'Current \(A\)'.* extra 'flow'"
    ):
        tables(*words, "seed=4")


def test_a_layout_places_the_recordings_and_a_machine_without_one_sits_out(plant, tmp_path):
    layout = tmp_path / "floor.csv"
    layout.write_text("name,x,y\nES,0,0\npump 2,9,0\npump 10,0,9\nhall/fan,9,9\nsaw,5,5\n")
    words = *plant, "data.target=life", f"network.layout={layout}", "rounds=1"
    assert statuses(play_locally(prepared(tmp_path / "run", *words)))["saw"] == "too_few_samples"
    layout.write_text(layout.read_text().replace("pump 2", "pump2"))
    with pytest.raises(InputError, match=r"recording 'pump 2', .* did you mean 'pump2'"):
        tables(*words)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("data.target=lifes", "no header with the column data.target=lifes.* 'life'.* 'state'"),
        ("data.ignore=stepp", "did you mean 'step'"),
        ("data.window=50", "no whole window .* held-out part"),
        ("data.target=state train.task=regression", "holds text"),
        ("train.task=classification", "needs data.target"),
    ],
)
def test_tables_that_cannot_be_used_say_why(words, complaint, plant):
    with pytest.raises(InputError, match=complaint):
        tables(*plant, *words.split())


@pytest.mark.skipif(not SKAB.exists(), reason="the SKAB recordings are not part of the project")
def test_the_skab_recordings_are_34_machines():
    words = "data.name=tables", f"data.folder={SKAB}", "data.target=anomaly"
    scenario, data = tables(*words, "data.ignore=changepoint")
    assert len(scenario.names) == 34 and (data.classes, data.test.inputs.shape[1:]) == (2, (8, 1))
    assert scenario.samples.sum() + len(data.test) == 37_401
