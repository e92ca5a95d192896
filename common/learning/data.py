"""The test set and each node's samples, from whichever source the settings name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from common.arrays import Indices
from common.learning import image_folders
from common.learning.partition import partition, shard_sizes
from common.learning.samples import Samples
from common.learning.standard_data import read_standard
from common.plugins import blamed_on, load_function
from common.settings import Data, Settings


@dataclass(frozen=True)
class Dataset:
    test: Samples
    classes: int
    shard: Callable[[int, str], Samples]
    """A node's training samples, by its number and name."""


def load_dataset(settings: Settings) -> Dataset:
    return _load(settings.data, settings.seed, settings.network.nodes)


def sample_counts(settings: Settings, names: Sequence[str]) -> Indices:
    """How many samples each node has. For the standard sets this reads no data."""
    data = settings.data
    if data.function:
        shard = load_dataset(settings).shard
        return np.array([len(shard(node, name)) for node, name in enumerate(names)])
    if data.name == "folders":
        root = Path(str(data.folder))
        classes = image_folders.class_names(root)
        return np.array([len(image_folders.labelled_paths(root, name, classes)) for name in names])
    return shard_sizes(settings.seed, len(names), data)


@lru_cache(maxsize=1)
def _load(data: Data, seed: int, nodes: int) -> Dataset:
    if data.name == "folders" and not data.function:
        return _from_folders(Path(str(data.folder)), data.image_size_px)
    train, test = _from_function(data.function, nodes) if data.function else _standard(data)
    parts = [test, *(train if isinstance(train, list) else [train])]
    classes = 1 + max(int(part.labels.max()) for part in parts)
    if isinstance(train, list):
        return Dataset(test, classes, lambda node, _: train[node])
    shards = partition(train.labels, seed, nodes, data)
    return Dataset(test, classes, lambda node, _: train[shards[node]])


_standard = lru_cache(maxsize=1)(read_standard)  # the same files serve every seed


def _from_folders(root: Path, size_px: int) -> Dataset:
    classes = image_folders.class_names(root)

    @lru_cache(maxsize=256)
    def read(owner: str) -> Samples:
        labelled = image_folders.labelled_paths(root, owner, classes)
        return image_folders.read_images(labelled, size_px)

    return Dataset(read(image_folders.TEST), len(classes), lambda _, name: read(name))


def _from_function(reference: str, nodes: int) -> tuple[Samples | list[Samples], Samples]:
    """The user's function returns (train, test); train may be a list with a set for each node."""
    from torch.utils.data import Dataset as TorchDataset

    function = load_function("data.function", reference)
    with blamed_on("data.function", reference):
        train, test = function()
        if not (isinstance(train, list) and isinstance(train[0], TorchDataset)):
            return _in_memory(train), _in_memory(test)
        if len(train) != nodes:
            raise ValueError(f"it gives {len(train)} training sets for {nodes} nodes")
        return [_in_memory(part) for part in train], _in_memory(test)


def _in_memory(dataset: Any) -> Samples:
    pairs = [dataset[index] for index in range(len(dataset))]
    if not pairs:
        raise ValueError("a data set is empty")
    inputs = np.stack([np.asarray(sample) for sample, _ in pairs])
    labels = np.array([np.asarray(label).item() for _, label in pairs])
    if labels.dtype.kind not in "iub" or labels.min() < 0:
        raise ValueError("labels must be class numbers from 0")
    if not np.isfinite(inputs).all():
        raise ValueError("a sample holds NaN or infinity")
    return Samples(inputs.astype(np.float32) if inputs.dtype.kind == "f" else inputs, labels)
