"""`relayfl.run` and `relayfl.load`, and users' code in Flower's own processes."""

import io
import os
import re
import shutil
import sys

import pytest
import torch
from harness import model_distance, model_of
from helpers import ROOT, cli
from helpers import relayfl as command

import relayfl
from server.records.folder import RunFolder
from server.records.model_file import read_state_dict

INPUTS = ROOT / "tests/inputs/python"
SCRIPT = """
import builtins, logging, os, signal, sys
import numpy as np, torch
from hydra import compose, initialize
from hydra.core.config_store import ConfigStore
import client, relayfl
from relayfl import ES, plan_tree

def everyone_direct(state, settings):
    return plan_tree(np.full(len(state), ES), state, settings)

def surroundings():
    loggers = map(logging.getLogger, ("", "common", "relayfl"))
    loggers = [(each.handlers[:], each.level, each.propagate) for each in loggers]
    drawn = torch.get_rng_state().sum(), np.random.get_state()[1].sum()
    handlers = list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)))
    ours = [name for name in os.environ if "RELAYFL" in name or "FLWR" in name]
    process = os.getcwd(), sys.path[:], sys.argv[:], builtins.__import__, sys.modules["client"]
    return loggers, drawn, handlers, ours, process, compose("settings").mine

ConfigStore.instance().store("settings", {"mine": 1})
initialize(version_base=None)
labels = torch.arange(300) % 2
samples = list(zip(torch.randn(300, 4) + 3 * labels[:, None] - 1.5, labels))
model = client.Net()
weight, before = model.weight.clone(), surroundings()
words = ["rounds=2", "scheduler.power=exact", "train.learning_rate=0.1", "out=Lauf (1)"]
parts = [samples[:90], samples[90:150], samples[150:200]]
run = relayfl.run(words, model=model, train=parts, test=samples[200:], scheduler=everyone_direct)
assert surroundings() == before and model.weight.equal(weight)
assert [row["samples"] for row in run.floor] == [90, 60, 50, 0]
assert {row["parent"] for row in run.links} == {"ES"} and run.rounds[-1]["accuracy"] > 0.9
assert run.model["bias"].equal(model.bias) and not run.model["weight"].equal(weight)
try:
    relayfl.run(["roundz=1"])
except relayfl.InputError as error:
    print(error)
"""


@pytest.mark.flower
def test_objects_in_memory_train_and_the_caller_is_left_as_it_was(tmp_path):
    (tmp_path / "common.py").write_text("GAIN = 2\n")
    (tmp_path / "client.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Linear):\n"
        "    def __init__(self):\n"
        "        super().__init__(4, 2)\n"
        "        self.bias.requires_grad_(False)\n"
        "    def forward(self, x):\n"
        "        from common import GAIN\n"
        "        return super().forward(GAIN * x)\n"
    )
    result = command("-c", SCRIPT, cwd=tmp_path, command=sys.executable)
    assert result.returncode == 0 and "round= or rounds=" in result.stdout, result.stderr
    config = tmp_path / "Lauf (1)/config.yaml"
    config.write_text(config.read_text().replace("rounds: 2\n", "rounds: 3\n"))
    result = cli("resume", config.parent, cwd=tmp_path)
    assert result.returncode == 2 and "only in the memory" in result.stderr


@pytest.mark.flower
@pytest.mark.long
def test_the_notebook_example(tmp_path):
    result = command(ROOT / "examples/notebook.py", cwd=tmp_path, command=sys.executable)
    assert result.returncode == 0, result.stderr
    assert 0.9 < float(re.match(r"RMSE (\S+)", result.stdout)[1]) < 1.5  # the noise is 1


OWN_FILE = """
from common import HIDDEN
from .numpy_augmentation import Gain, nn, torch

def data():
    noise = torch.utils.data.TensorDataset(*torch.load("readings.pt"))
    return torch.utils.data.random_split(noise, [500, 100])

def model(classes):
    return nn.Sequential(Gain(), nn.Linear(256, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, classes))
"""


@pytest.mark.flower
@pytest.mark.long
def test_workers_find_the_users_files_leak_nothing_and_agree_with_one_process(
    tmp_path, play, monkeypatch, shared_runtime
):
    rng = torch.Generator().manual_seed(0)
    noise = torch.randn(600, 256, generator=rng), torch.randint(4, (600,), generator=rng)
    torch.save(noise, tmp_path / "readings.pt")
    (tmp_path / "common.py").write_text("HIDDEN = 128\n")
    (tmp_path / "mine.py").write_text(OWN_FILE)
    shutil.copy(INPUTS / "numpy_augmentation.py", tmp_path)
    words = ["model.function=mine.py:model", "data.function=mine.py:data", "network.nodes=6"]
    words += ["rounds=2", "data.split=iid", "data.min_samples=70", "data.max_samples=80"]
    words += ["train.epochs=20", "train.learning_rate=0.5", "scheduler.power=exact"]
    words += ["runtime.workers=2"]
    result = cli("run", *words, "out=flower", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    folder = RunFolder(tmp_path / "flower")
    assert folder.rows("rounds")[-1]["accuracy"] < 0.4
    monkeypatch.chdir(tmp_path)
    assert model_distance(folder, play(*words)) == 0


@pytest.mark.flower
@pytest.mark.parametrize("runtime", ["run", "testbed"])
@pytest.mark.long
def test_a_regression_through_relays_equals_flat_fedavg(
    runtime, small, play, tmp_path, shared_runtime
):
    words = [f"{key}.function={INPUTS}/regression_rul.py:{key}" for key in ("model", "data")]
    words += ["network.nodes=3"]
    result = cli(runtime, *small, *words, "scheduler=two_hop", "out=flower", cwd=tmp_path)
    assert result.returncode == 0 and "round 2/2: RMSE" in result.stderr, result.stderr
    folder = RunFolder(tmp_path / "flower")
    assert all(row["relays"] and row["participants"] == 3 for row in folder.rows("rounds"))
    assert model_distance(folder, play(*words, "scheduler=ideal")) < 1e-5


def test_load_gives_the_tables_and_the_model_without_unpickling(play, monkeypatch):
    for folder in (play(), RunFolder(ROOT / "tests/run_format_1")):
        expected = model_of(folder)
        with monkeypatch.context() as patch:
            patch.delattr(torch, "load")
            run = relayfl.load(folder.path)
        torch.testing.assert_close(run.model, expected, rtol=0, atol=0)
        assert run.rounds == folder.rows("rounds") and run.folder == folder.path


@pytest.mark.parametrize("count", [1, 1200])
def test_every_kind_of_tensor_is_read_back(count, tmp_path):
    values = torch.arange(6).view(2, 3)
    kinds = torch.bool, torch.int8, torch.uint16, torch.bfloat16, torch.float64, torch.cfloat
    state = {str(kind): values.to(kind) for kind in kinds} | {"tied": values[1], "ünder": values}
    state |= {"none": torch.zeros(0, 2)} | {str(n): torch.tensor(n) for n in range(count)}
    state = dict(list(state.items())[:count])
    torch.save(state, tmp_path / "model.pt")
    torch.testing.assert_close(read_state_dict(tmp_path / "model.pt"), state, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [torch.qint8, torch.quint8, torch.qint32])
def test_quantized_tensors_are_read_back(kind, tmp_path):
    values = torch.tensor([[0.0, 0.5, 1.0], [1.5, 2.0, 2.5]])
    scales, zero_points = torch.tensor([0.5, 0.25, 0.125]), torch.tensor([0, 1, 2])
    state = {
        "whole": torch.quantize_per_tensor(values, 0.25, 3, kind),
        "by_channel": torch.quantize_per_channel(values, scales, zero_points, 1, kind),
    }
    torch.save(state, tmp_path / "model.pt")
    read = read_state_dict(tmp_path / "model.pt")
    for name, tensor in state.items():
        assert read[name].dtype == kind and torch.equal(read[name].int_repr(), tensor.int_repr())
        assert torch.equal(read[name].dequantize(), values)


def test_a_model_file_with_code_in_it_is_refused_and_never_run(play, tmp_path):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    folder = play("rounds=1")
    torch.save({"weight": Planted()}, file := io.BytesIO())
    for content in (file.getvalue(), b"junk"):
        (folder.path / "model.pt").write_bytes(content)
        with pytest.raises(relayfl.InputError, match="not the state dict"):
            relayfl.load(folder.path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("words", "objects", "complaint"),
    [
        ([], {"train": [(0, 0)]}, "go together"),
        ([], {"model": "net.py:Net"}, "a file goes in model.function"),
        (["model.function=net.py:Net"], {"model": torch.nn.ReLU()}, "given twice"),
        (["model.function='<memory-00>:Net'"], {}, "memory of another program"),
        ([], {"train": [(0, 0, 0)], "test": []}, "a tuple of 3"),
        ([], {"model": lambda: 1 / 0}, r"model=lambda, in \S+test_python_api.py, line \d+: Zero"),
    ],
)
def test_bad_arguments_raise(words, objects, complaint, small, tmp_path):
    with pytest.raises(relayfl.InputError, match=complaint):
        relayfl.run([*small, *words, f"out={tmp_path}/run"], **objects)
    assert not (tmp_path / "run").exists()
