"""The step from columns to samples is one object, which a run stores and `predict` reads."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from composing import compose_settings
from recordings import LIGHT, TASKS, write_plant, write_rows

from common.data.dataset import dataset_for_model, load_dataset
from common.data.on_nodes.membership import check_in_locally
from common.data.preprocessor import Preprocessor
from common.data.recordings import FileFacts, Recording, Size
from common.data.scaling_file import read_preprocessor, scaling_rows
from common.errors import InputError
from common.files import write_csv
from common.state.manifest import Manifest


def manifest_of(folder, *words):
    return check_in_locally(Manifest(compose_settings([*LIGHT, f"data.folder={folder}", *words])))


def test_it_needs_only_numpy():
    code = "import sys, common.data.preprocessor; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert "numpy" in imported
    assert not {"torch", "pandas", "pydantic", "flwr", "scipy"}.intersection(imported)


def test_windows_by_hand():
    numbers = {"Heat (C)": np.array([10, 12, 14, np.nan, 18, 20, 22])}
    categories = {"mode": np.array(["a", "B", "new", "a", "a", "a", "a"])}
    segment_id = np.array([0, 0, 0, 0, 0, 1, 1])
    recording = Recording(
        numbers, categories, np.zeros(7), segment_id, segment_id, FileFacts(Size())
    )
    fleet = Preprocessor("regression", 2, ("heat_c",), ("",), (10,), (2,), {"mode": ("a", "b")})
    windows = fleet.windows(recording)
    assert windows.is_usable.tolist() == [True, True, False, False, False, True]
    assert (windows.incomplete, windows.across_gaps) == (2, 1)
    assert windows.inputs[1].tolist() == [[1, 2], [0, 0], [1, 0]]
    own = fleet.scaled_by(mean={"heat_c": 12}, std={})
    assert own.windows(recording).inputs[0, 0].tolist() == [-1, 0]


@pytest.mark.parametrize("on_nodes", [False, True])
@pytest.mark.parametrize("task", ["classification", "regression"])
def test_the_stored_one_equals_the_one_that_trained(task, on_nodes, tmp_path):
    for machine in ("press", "=mill"):
        rows = [
            {"x": row / 3 - 9, "mode": "ab"[row % 3 % 2], "life": row / 7, "fault": row % 2}
            for row in range(60)
        ]
        write_rows(tmp_path / f"plant/{machine}.csv", rows)
    words = *TASKS[task], "data.scaling=machine", f"data.on_nodes={on_nodes}"
    manifest = manifest_of(tmp_path / "plant", *words)
    trained, data = load_dataset(manifest).preprocessor, manifest.settings.data
    assert trained.categories and len(trained.machines) == 2
    path = tmp_path / "scaling.csv"
    write_csv(path, scaling_rows(trained, data))
    assert read_preprocessor(path, task, data) == trained

    write_csv(path, scaling_rows(replace(trained, mean=(np.nan,)), data))
    with pytest.raises(InputError, match="was edited"):
        read_preprocessor(path, task, data)


def test_load_dataset_gives_real_samples_or_none(tmp_path):
    write_plant(tmp_path)
    shared = load_dataset(manifest_of(tmp_path, *TASKS["regression"]))
    manifest = manifest_of(tmp_path, *TASKS["regression"], "data.on_nodes=true")
    assert np.array_equal(load_dataset(manifest).test.inputs, shared.test.inputs)
    assert len(load_dataset(manifest).shard(0, "mill")) == len(shared.shard(0, "mill")) > 0

    settings = manifest.settings
    remote = replace(manifest, settings=replace(settings, data=replace(settings.data, folder=None)))
    with pytest.raises(InputError, match="must hold the machines' data"):
        load_dataset(remote)
    assert dataset_for_model(remote).test.inputs.shape[1:] == shared.test.inputs.shape[1:]
