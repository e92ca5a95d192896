"""Validation samples come from the training data, and no node trains on them."""

import numpy as np
import pytest
from composing import compose_settings
from PIL import Image
from recordings import LIGHT, TASKS, write_rows

from common.data.dataset import load_dataset
from common.data.on_nodes.membership import local_sources
from common.data.on_nodes.reading import own_samples
from common.errors import InputError
from common.state.manifest import Manifest
from server.round.scenario import load_scenario

NUMBERED = """
import torch
from torch.utils.data import TensorDataset

def part(start, stop):
    numbers = torch.arange(start, stop)
    return TensorDataset(numbers[:, None].float(), (numbers - start) * 2 // (stop - start))

def pool():
    return part(0, 100), part(1000, 1020)

def by_node():
    return [part(100 * node, 100 * node + 50) for node in range(6)], part(1000, 1020)

def tiny():
    return [part(node, node + 2) for node in range(6)], part(1000, 1020)
"""


def parts(words, validates):
    """All that the nodes train on and all that is scored, and the counts that are charged."""
    scenario = load_scenario(Manifest(compose_settings(words), validates=validates))
    manifest = scenario.manifest
    if manifest.settings.data.on_nodes:
        pairs = [own_samples(source, manifest) for source in local_sources(manifest)]
        trained, scored = zip(*pairs, strict=True)
        assert [member.test for member in manifest.members] == list(map(len, scored))
    else:
        data = load_dataset(manifest)
        trained, scored = [data.shard(*each) for each in enumerate(scenario.names)], [data.test]
    assert scenario.samples.tolist() == list(map(len, trained))
    return trained, scored


def values(samples):
    return set(np.concatenate([each.inputs.ravel() for each in samples]).tolist())


@pytest.fixture
def sources(small, tmp_path):
    (tmp_path / "numbered.py").write_text(NUMBERED)
    for machine in range(2):
        rows = [{"x": 1000 * machine + row, "life": 0, "fault": row % 2} for row in range(100)]
        write_rows(tmp_path / f"tables/S{machine}.csv", rows)
    for number in range(60):
        folder = tmp_path / "pictures" / ("S0", "S1", "test")[number // 20] / "ab"[number % 2]
        folder.mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), number).save(folder / f"{number}.png")
    function = f"data.function={tmp_path}/numbered.py"
    return {
        "pool": [*small, f"{function}:pool", "data.split=iid"],
        "by_node": [*small, f"{function}:by_node"],
        "tiny": [*small, f"{function}:tiny"],
        "tables": [*LIGHT, *TASKS["classification"], f"data.folder={tmp_path}/tables"],
        "folders": ["data.name=folders", f"data.folder={tmp_path}/pictures", "network.nodes=2"],
    }


@pytest.mark.parametrize("on_nodes", [False, True])
@pytest.mark.parametrize("source", ["pool", "by_node", "tables", "folders"])
def test_no_value_is_in_two_of_training_validation_and_test(source, on_nodes, sources):
    words = [*sources[source], f"data.on_nodes={on_nodes}"]
    if source == "pool" and on_nodes:  # so that machines share none
        words += ["data.min_samples=10", "data.max_samples=15"]
    _, test = map(values, parts(words, validates=False))
    trained, scored = parts(words, validates=True)
    assert values(trained) and values(scored) and not values(trained) & values(scored)
    assert not test & (values(trained) | values(scored))
    assert len(set(np.concatenate([each.labels for each in scored]))) == 2


def test_too_few_samples_are_refused(sources):
    with pytest.raises(InputError, match="spare some for validation"):
        parts(sources["tiny"], validates=True)
