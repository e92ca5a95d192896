"""Forms of data that `data.function` and `relayfl.run` take."""

import numpy as np
import pytest
import torch

from common.data.dataset import load_dataset
from common.data.sources.collect import collect
from common.settings import Settings, changed
from common.state.manifest import Manifest


def machine(rows):
    inputs = np.random.default_rng(rows).normal(size=(rows, 3))
    return inputs, inputs.sum(axis=1)


@pytest.mark.parametrize("sizes", [(40, 55, 70), (40, 40)])
def test_a_pair_of_arrays_for_each_node(sizes):
    train, _ = collect((list(map(machine, sizes)), machine(30)), Manifest(Settings()))
    assert [part.inputs.shape for part in train] == [(size, 3) for size in sizes]


def test_sequences_with_a_label_for_each_step_stay_samples():
    train, _ = collect(([machine(5)] * 8, [machine(5)] * 2), Manifest(Settings()))
    assert train.inputs.shape == (8, 5, 3)


def test_cells_that_are_tensors_are_read_like_numbers():
    def rows(cell):
        return [{"heat": cell(n / 2), "shake": cell(n / 4), "label": cell(n % 2)} for n in range(6)]

    tensors, numbers = (
        collect((rows(c), rows(c)), Manifest(Settings()))[0] for c in (torch.tensor, lambda n: n)
    )
    assert np.array_equal(tensors.inputs, numbers.inputs) and tensors.inputs.shape == (6, 2)
    assert np.array_equal(tensors.labels, numbers.labels)


@pytest.mark.parametrize(("task", "warns"), [("auto", True), ("classification", False)])
def test_many_integer_labels_may_be_a_quantity(task, warns, caplog, tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpy as np\ndef data(): return [(np.ones((300, 3)), np.arange(300))] * 2"
    )
    keys = {"data.function": f"{tmp_path}/own.py:data", "data.split": "iid", "train.task": task}
    keys |= {"data.min_samples": 1, "data.max_samples": 1}
    found = load_dataset(Manifest(changed(Settings(), keys))).task
    assert found.name == "classification" and ("train.task=regression" in caplog.text) == warns
