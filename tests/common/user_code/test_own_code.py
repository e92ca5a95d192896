"""Models and data as researchers write them. `inputs/python` has a file for each kind."""

import re
import shutil
import sys
import textwrap

import numpy as np
import pytest
import torch
from composing import compose_settings
from harness import events, model_distance, model_of, play_locally, prepared, statuses
from helpers import ROOT, close

from common.caching import fresh_cache
from common.data.dataset import load_dataset
from common.errors import InputError, RunError
from common.learning.models.building import build_model
from common.state.manifest import Manifest
from common.user_code.modules import undone_afterwards
from relayfl.planning import plan_report
from relayfl.terminal.advice import absence_advice
from relayfl.terminal.summary import describe
from server.round.scenario import load_scenario

INPUTS = ROOT / "tests/inputs/python"
QUICK = "network.nodes=4", "rounds=2", "scheduler.power=exact", "report.compare=false"
PREAMBLE = """
import random
import numpy as np
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

Y = torch.arange(1800) % 4
X = torch.randn(1800, 8, generator=torch.Generator().manual_seed(0)) + 3 * torch.eye(8)[Y]

def split(samples):
    samples = list(samples)
    return samples[:1600], samples[1600:]

def data():
    return split(zip(X, Y))

def model(classes):
    return nn.Linear(8, classes)
"""


def both(path):
    return f"model.function={path}:model", f"data.function={path}:data"


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with undone_afterwards():
        yield


@pytest.fixture
def run(tmp_path):
    def play(path, *overrides, **options):
        out = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        path = INPUTS / f"{path}.py" if isinstance(path, str) else path
        return play_locally(prepared(out, *both(path), *QUICK, *overrides), **options)

    return play


@pytest.fixture
def written(tmp_path):
    def write(code):
        path = tmp_path / f"mine{len(list(tmp_path.glob('mine*')))}.py"
        path.write_text(PREAMBLE + textwrap.dedent(code))
        return path

    return write


def last(folder):
    return folder.rows("rounds")[-1]


@pytest.mark.parametrize("name", ["dict_samples", "one_hot_labels", "tuple_output", "pil_images"])
def test_plain_meanings_train(name, run):
    options = "data.split=iid", "train.optimizer=adam", "train.epochs=8"
    assert last(run(name, *options))["accuracy"] > 0.9


@pytest.mark.parametrize(
    "code",
    [
        "def data(): return (X[:1600].numpy(), Y[:1600].numpy()), (X[1600:], Y[1600:])",
        "def data(): return split(zip(X, Y.float()))",
        "def data(): return split(zip(X, Y[:, None]))",
        "def data(): return split((x, 'abcd'[y]) for x, y in zip(X, Y))",
        "def data(): return split({'id': 1, 'features': x.tolist(), 'y': y} for x, y in zip(X, Y))",
        "def data(): return split(dict(zip('abcdefgh', x.tolist()), y=y) for x, y in zip(X, Y))",
        "def model(): return nn.Linear(8, 4).double()",
        """
        class Partition:  # as Flower Datasets gives them: no Dataset of torch's
            def __init__(self, start): self.start = start
            def __len__(self): return 200
            def __getitem__(self, i): return {"img": X[self.start + i], "label": Y[self.start + i]}
        def data(): return [Partition(200 * n) for n in range(4)], Partition(1600)
        """,
        """
        class model(nn.Linear):
            def __init__(self): super().__init__(8, 4)
            def forward(self, x): return {"aux": x[:, :4], "logits": super().forward(x), "n": 1}
        """,
    ],
)
def test_other_forms_of_the_same_data_train(code, run, written):
    assert last(run(written(code), "data.split=iid", "train.learning_rate=0.1"))["accuracy"] > 0.9


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("argparse_in_file", r"data\.function=.*argparse_in_file\.py:data, line 11: SystemExit"),
        ("labels_from_one", "^the data's labels start at 1"),
        ("rare_faults", "set data.split=iid"),
    ],
)
def test_refusals_of_the_examples(name, complaint, run, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["relayfl", "run"])
    with pytest.raises(InputError, match=complaint):
        run(name)


@pytest.mark.parametrize(
    ("code", "complaint"),
    [
        ("def data(): return split(zip(X, Y, Y))", "a tuple of 3; wanted is an .input, label"),
        ("def data(): return split({'a': x, 'b': x} for x in X)", "keys a, b; .* data.target"),
        ("def data(): return [DataLoader(TensorDataset(X, Y))] * 2", "DataLoader"),
        ("def data(): return split(zip(X, 2 * (Y % 2) - 1))", "from -1 to 1"),
        ("def data(): return split(zip(X, (X > 0).long()))", "no class number or one-hot"),
        ("def data(): return split((x[: 4 + y], y) for x, y in zip(X, Y))", "input 1 has shape"),
        ("def data(): return split(zip(X / 0, Y))", "input 0 holds NaN or infinity"),
        ("def data(): return [TensorDataset(X, Y)] * 3, (X, Y)", "network.nodes=3"),
        ("def data(): return TensorDataset(X, Y)", "not .train, test"),
        ("def model(): return nn.Linear(8, 1)", r"shape \(2, 1\).* train.task=regression"),
        ("def data(): return split(zip(X, X[:, 0]))\nmodel = lambda: nn.Linear(8, 2)", r"\(2,\)"),
        ("def model(): return nn.Linear(9, 4)", r"RuntimeError.* of shape \(2, 8\)"),
        ("def model(): return nn.Linear(8, 4).requires_grad_(False)", "nothing to train"),
        (
            """
            class model(nn.Linear):
                def __init__(self): super().__init__(8, 4)
                def forward(self, x): return x[:, :4], super().forward(x)
            """,
            "output 0 .* output 1 .* a dict that names it logits",
        ),
    ],
)
def test_a_refusal_says_what_was_found_and_what_is_wanted(code, complaint, run, written):
    with pytest.raises(InputError, match=complaint):
        run(written(code))


def test_an_assert_in_training_is_named_before_flower_starts(small, tmp_path):
    with pytest.raises(InputError, match=r"bare_assert\.py:model, line 11: AssertionError$"):
        prepared(tmp_path / "run", *small, f"model.function={INPUTS}/bare_assert.py:model")


def test_an_error_in_a_neighbour_names_that_file(run, written, tmp_path):
    (tmp_path / "reader.py").write_text("def read():\n    return {}['pump']\n")
    with pytest.raises(InputError, match=r"in \S+/reader\.py, line 2: KeyError: 'pump'"):
        run(written("import reader\ndef data(): return reader.read()"))


def test_an_unseeded_split_is_the_same_every_time(run):
    options = "data.split=iid", "train.epochs=10", "train.learning_rate=0.5", "round_deadline_s=5"
    folder = run("unseeded_split", *options)
    torch.manual_seed(99)
    with fresh_cache():
        assert load_dataset(folder.manifest).digest == folder.manifest.data_digest
    assert last(folder)["accuracy"] < 0.4


def test_data_that_differs_between_calls_or_processes_is_refused(run, written, tmp_path):
    shuffled = "def data(): return split((X[i], Y[i]) for i in {}.permutation(1800))"
    with pytest.raises(InputError, match="gave different data"):
        run(written(shuffled.format("np.random.default_rng()")))
    path = written("rng = np.random.default_rng(0)\n" + shuffled.format("rng"))
    folder = prepared(tmp_path / "seeded", *both(path), *QUICK)
    path.write_text(path.read_text().replace("default_rng(0)", "default_rng(1)"))
    with fresh_cache(), pytest.raises(InputError, match="gave different data"):
        play_locally(folder)


def test_frozen_weights_that_differ_between_processes_are_refused(run, written):
    code = """
    def model():
        first = nn.Linear(8, 8).requires_grad_(False)
        first.bias += np.random.default_rng().random()
        return nn.Sequential(first, nn.Linear(8, 4))
    """
    with pytest.raises(InputError, match="other shapes or frozen weights"):
        run(written(code))


NOISY = """
rng = np.random.default_rng(0)
class model(nn.Linear):
    def __init__(self):
        super().__init__(8, 4)
        self.rng, self.calls = random.Random(), 0
        self.register_buffer("seen", torch.zeros(1), persistent=False)
    def forward(self, x):
        self.calls += 1
        self.seen += 1
        return super().forward(x * ({}))
"""


@pytest.mark.parametrize(
    "factor",
    [
        "random.random() + np.random.rand()",
        "rng.random() + self.rng.random()",
        "self.seen / self.calls**2",
    ],
)
def test_a_nodes_training_does_not_depend_on_what_its_worker_did_before(
    factor, run, written, caplog
):
    def new_worker(order, work):
        with fresh_cache():
            return work()

    path = written(NOISY.format(factor))
    assert model_distance(run(path), run(path, meddle=new_worker)) == 0
    assert "will not repeat" not in caplog.text


def test_a_source_that_no_seed_reaches_is_named(run, written, caplog):
    run(written(NOISY.format("np.random.default_rng().random()")), "rounds=1")
    assert "runs will not repeat" in caplog.text


def test_only_a_frozen_resnets_head_and_statistics_are_charged():
    words = *both(INPUTS / "frozen_backbone.py"), *QUICK, "uplink.payload_bits=model"
    report = plan_report(load_scenario(compose_settings(words)))
    assert report["payload_bits"] == 32 * (2052 + 2 * 4800 + 20)


@pytest.mark.parametrize(
    ("layers", "sent", "stays"),
    [
        ("nn.Sequential(frozen.eval(), head)", 68, True),
        ("nn.Sequential(frozen, head).eval()", 68, True),
        ("nn.Sequential(frozen, head)", 68 + 33, False),
        ("nn.Sequential(nn.Sequential(body[0], body[1].eval()), head)", 68 + 144 + 32, True),
        ("nn.Sequential(body, head).eval()", 68 + 144 + 32 + 33, False),
    ],
)
def test_what_was_frozen_in_eval_mode_stays_so(layers, sent, stays, run, written):
    code = f"""
    def model():
        body, frozen = (nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16)) for _ in range(2))
        head, frozen = nn.Linear(16, 4), frozen.requires_grad_(False)
        return {layers}
    """
    folder = run(written(code))
    assert folder.facts["update_bits"] == 32 * sent
    assert model_of(folder)["0.1.running_mean"].any() != stays


def test_the_frozen_batchnorm_example(run):
    assert not model_of(run("frozen_batchnorm"))["0.1.running_mean"].any()


BUFFERS = """
class model(nn.Linear):
    def __init__(self):
        super().__init__(8, 4)
        self.register_buffer("prime", torch.tensor([2**61 - 1]))
        self.register_buffer("mask", torch.tensor([-torch.inf, torch.nan]))
        self.register_buffer("fine", torch.tensor([0.1], dtype=torch.float64))
        self.register_buffer("twiddle", torch.tensor([1j]))
        self.register_buffer("follower", self.bias.detach().clone())
        self.register_buffer("rare", torch.zeros(1))
    def forward(self, x):
        if self.training:
            self.follower.data = self.bias.detach().clone()
            if len(x) == {}: self.rare += 1
        return super().forward(x)
"""


def test_constant_buffers_are_left_alone_and_changing_ones_are_sent(run, written):
    folder = run(written(BUFFERS.format(0)), "compression.method=none")
    state = model_of(folder)
    assert folder.facts["update_bits"] == 32 * (36 + 4)
    assert (state["prime"].item(), state["fine"].item(), state["twiddle"].item()) == (
        2**61 - 1,
        0.1,
        1j,
    )
    assert state["mask"][0] == -torch.inf and (state["follower"] - state["bias"]).abs().max() < 0.01
    with pytest.raises(RunError, match="rare changed, though"):
        run(written(BUFFERS.format(32)))


def test_complex_weights_train(run):
    folder = run("complex_weight", "train.learning_rate=0.1")
    assert model_of(folder)["filter"].imag.abs().max() > 0.01
    assert folder.facts["update_bits"] == 32 * (16 + 36)


@pytest.mark.parametrize(
    ("shape", "largest", "said"),
    [
        ((8,), 200, "not divided"),
        ((3, 50), 200, "not divided"),
        ((28, 28), 200 / 255, "and divided"),
        ((3, 8, 8), 200 / 255, ""),
    ],
)
def test_bytes_are_pixels_only_in_images(shape, largest, said, written, caplog):
    path = written(f"def data(): return split((np.full({shape}, 200, 'u1'), y) for y in Y)")
    settings = compose_settings([f"data.function={path}:data", *QUICK])
    data = load_dataset(Manifest(settings))
    close(build_model(Manifest(settings), data).tensors_of(data.test)[0].max(), largest, 1e-6)
    assert said in caplog.text and ("uint8" in caplog.text) == bool(said)


def test_a_model_may_lay_out_pil_images_itself(run, written):
    code = """
    def data(): return split((Image.new("L", (6, 6), 60 * int(y)), y) for y in Y)
    class model(nn.Conv2d):
        def __init__(self): super().__init__(1, 4, 6)
        def forward(self, x): return super().forward(x.unsqueeze(1)).flatten(1)
    """
    assert last(run(written(code)))["participants"] == 4


def test_divergence_is_said(run):
    folder = run("diverges", "rounds=4", "train.learning_rate=10")
    assert "training has diverged" in events(folder) and "diverged" in describe(folder)
    assert "diverged" not in describe(healthy := run("diverges")) + events(healthy)


def test_shared_samples_are_said(run, caplog):
    folder = run("small_set_reused", "network.nodes=6", "data.split=iid", "data.max_samples=300")
    dealt = sum(row["samples"] for row in folder.rows("floor"))
    assert f"share samples: {dealt - 400} of the {dealt}" in caplog.text


@pytest.mark.parametrize(
    ("name", "status", "reason"),
    [
        ("empty_node", "too_few_samples", "no samples"),
        ("one_sample_batchnorm", "too_few_samples", "cannot train on one sample"),
        ("big_node", "cpu_too_slow", "round_deadline_s=0.12 is too short"),
    ],
)
def test_a_node_that_cannot_train_sits_out_by_name(name, status, reason, run, caplog):
    folder = run(name)
    assert statuses(folder)["S1"] == status and last(folder)["participants"] == 3
    assert re.search(f"S1 will never take part.*{reason}", caplog.text) and not events(folder)
    for cure in re.findall(r"Use (round_deadline_s=[\d.]+)", caplog.text):
        assert last(run(name, cure))["participants"] == 4


def test_nodes_that_never_took_part_are_named_with_the_cure(play):
    folder = play("scheduler=one_hop", "uplink.deadline_ms=0.01", "rounds=1")
    absent = [name for name, status in statuses(folder).items() if status != "aggregated"]
    (advice,) = absence_advice(list(statuses(folder)), folder.rows("nodes"))
    assert 0 < len(absent) < 6 and advice.startswith(f"{', '.join(absent)} never took part")
    assert "uplink.deadline_ms" in advice


@pytest.mark.parametrize("name", ["common", "server", "client", "yaml"])
def test_a_neighbour_may_have_any_name(name, run, written, tmp_path):
    (tmp_path / f"{name}.py").write_text("HIDDEN = 5\n")
    (tmp_path / "layers.py").write_text(f"import {name}\nHIDDEN = {name}.HIDDEN\n")
    code = f"""
    from layers import HIDDEN
    def model():
        from {name} import HIDDEN as lazily
        return nn.Sequential(nn.Linear(8, HIDDEN), nn.Linear(lazily, 4))
    """
    assert len(model_of(run(written(code)))["0.bias"]) == 5
    assert not hasattr(__import__(name), "HIDDEN")


def test_the_example_beside_its_common_py(run, tmp_path):
    (tmp_path / "common.py").write_text("HIDDEN = 16\n")
    shutil.copy(INPUTS / "sibling_named_common.py", tmp_path)
    assert len(model_of(run(tmp_path / "sibling_named_common.py"))["0.bias"]) == 16


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("top", ["lab", "common"])
@pytest.mark.parametrize("line", ["from {}.sizes", "from ..sizes"])
def test_a_file_imports_its_own_package(line, top, marked, play, tmp_path):
    (tmp_path / top / "nets").mkdir(parents=True)
    for folder in (top, f"{top}/nets") if marked else ():
        (tmp_path / folder / "__init__.py").touch()
    (tmp_path / top / "sizes.py").write_text("HIDDEN = 16\n")
    source = (INPUTS / "package_import.py").read_text().replace("from lab.sizes", line.format(top))
    (tmp_path / top / "nets/net.py").write_text(source)
    assert len(model_of(play(f"model.function={top}/nets/net.py:model"))["1.bias"]) == 16


def test_relative_paths_start_where_the_run_began(tmp_path, monkeypatch):
    inputs, labels = torch.randn(2000, 8), torch.arange(2000) % 4
    torch.save(((inputs, labels), (inputs[:9], labels[:9])), "readings.pt")
    path = shutil.copy(INPUTS / "relative_data_path.py", tmp_path)
    folder = prepared(tmp_path / "run", *both(path), *QUICK)
    monkeypatch.chdir(folder.path)
    with fresh_cache():
        play_locally(folder)
    assert last(folder)["participants"] == 4 and np.isfinite(last(folder)["loss"])
