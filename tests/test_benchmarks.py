"""The benchmarks still import, and the comparison with another checkout can fail."""

import importlib
import json
import os
import sys
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import ROOT

BENCHMARKS = ROOT / "benchmarks"
TABLE = "round,loss,wall_s\n1,0.5,3\n"
ALMOST_ONE = np.nextafter(np.float32(1), np.float32(2))


@pytest.fixture
def load(monkeypatch):
    """Import a benchmark as Python would find it beside a script, and forget it afterwards."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    with patch.dict(os.environ):
        yield importlib.import_module
    for path in BENCHMARKS.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.mark.parametrize("path", sorted(BENCHMARKS.glob("*.py")), ids=lambda path: path.stem)
def test_a_benchmark_imports_and_says_what_it_does(path, load):
    module = load(path.stem)
    assert module.__file__ == str(path) and module.__doc__


def write_outputs(folder, table=TABLE, weight=1, array=(0.0,), power_w=0.1):
    folder.mkdir()
    if table:
        (folder / "rounds.csv").write_text(table)
    torch.save({"weight": torch.tensor([weight], dtype=torch.float32)}, folder / "model.pt")
    np.savez(folder / "model.npz", np.asarray(array))
    (folder / "plan.json").write_text(json.dumps({"nodes": [{"power_w": power_w}]}))
    return folder


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"table": TABLE.replace(",3", ",4")}, None),
        ({"table": TABLE.replace("0.5", "0.5000000000000001")}, "rounds.csv: 1 values differ"),
        ({"table": TABLE + "2,0.4,3\n"}, "rounds.csv: 2 values differ"),
        ({"table": "round,wall_s\n1,3\n"}, "rounds.csv: 1 values differ"),
        ({"table": "round,loss,wall_s\n"}, "rounds.csv is missing or empty"),
        ({"table": None}, "only one checkout wrote rounds.csv"),
        ({"weight": ALMOST_ONE}, "model.pt: 1 values differ"),
        ({"array": [-0.0]}, "model.npz: 1 values differ"),
        ({"array": [0]}, "model.npz: 1 values differ"),
        ({"power_w": np.nextafter(0.1, 1)}, "plan.json: 1 values differ"),
    ],
)
def test_any_change_but_of_the_wall_clock_is_a_difference(change, problem, load, tmp_path):
    same_results = load("same_results")
    case = same_results.Case([], ["rounds.csv"], check=lambda folder: True)
    folders = write_outputs(tmp_path / "other"), write_outputs(tmp_path / "this", **change)
    problems, _ = same_results.compare(case, *folders)
    assert problem in "\n".join(problems) if problem else problems == []


def test_a_checkout_whose_code_would_not_run_is_refused(load, tmp_path):
    check_imports = load("same_results").check_imports
    check_imports(ROOT.resolve(), tmp_path)
    with pytest.raises(RuntimeError, match="which is not of"):
        check_imports(tmp_path, tmp_path)
