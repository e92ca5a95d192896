"""The test set and each node's samples, from whichever source the settings name."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from common.arrays import Indices
from common.caching import cached
from common.data import validation
from common.data.dummy import dummy_dataset
from common.data.partition import partition, shard_sizes
from common.data.samples import ClassBalance, Dataset, Samples, as_list, digest
from common.data.shared import check_names, machine_names, read_windows
from common.data.sources import image_folders
from common.data.sources.standard import read_standard
from common.errors import InputError, log
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS, Task
from common.settings import Data, Settings
from common.state.manifest import Manifest
from common.user_code.plugins import plugin

_WORTH_REPEATING_S = 3
_IMAGES_FOR_A_MEAN = 500


def load_dataset(manifest: Manifest) -> Dataset:
    """Raises InputError unless it is the data that the run began with.

    With `data.on_nodes` the samples are made up, and the real ones are `machines.reading`'s.
    """
    settings = manifest.settings
    if agreement := manifest.schema:
        return dummy_dataset(agreement, manifest.members, settings.data)
    origin, nodes, task = settings.origin, settings.network.nodes, settings.train.task
    reading = settings.file_encoding, origin.working_folder
    key = (
        settings.data,
        settings.seed,
        nodes,
        task,
        reading,
        manifest.rules,
        manifest.validates,
    )
    data = cached("dataset", key, lambda: _load(manifest))
    if manifest.data_digest not in (None, data.digest):
        raise _changed(settings)
    return data


def check_repeatable(manifest: Manifest) -> None:
    """Where that is quick, find out now what every other process would."""
    settings = manifest.settings
    data = load_dataset(manifest)
    is_quick = (
        settings.data.function
        and not settings.data.on_nodes
        and data.reading_s < _WORTH_REPEATING_S
    )
    if is_quick and _load(manifest).digest != data.digest:
        raise _changed(settings)


def _changed(settings: Settings) -> InputError:
    if not settings.data.function:
        return InputError(f"data.folder={settings.data.folder} is not what this run began with")
    return InputError(
        f"{plugin(settings, 'data.function')} gave different data than when this run began, and "
        "test samples could leak into training. Seed every generator that it makes, as in "
        "default_rng(0); sort what comes from a set or a folder; and leave its files unchanged"
    )


def recorded_names(manifest: Manifest) -> tuple[str, ...] | None:
    """The machines, if the data names them."""
    if manifest.members:
        return tuple(member.name for member in manifest.members)
    return machine_names(manifest) if _kind(manifest.settings.data) == "tables" else None


def sample_counts(manifest: Manifest, names: Sequence[str]) -> Indices:
    """How many samples each node has. For the standard sets this reads no data."""
    data = manifest.settings.data
    if manifest.members:
        return np.array([member.train for member in manifest.members])
    if files := recorded_names(manifest):
        check_names(files, names, f"data.folder={data.folder} has a recording")
    if files or data.function or manifest.validates:
        shard = load_dataset(manifest).shard
        return np.array([len(shard(node, name)) for node, name in enumerate(names)])
    if data.name == "folders":
        root = Path(str(data.folder))
        classes = image_folders.class_names(root)
        return np.array([len(image_folders.labelled_paths(root, name, classes)) for name in names])
    return shard_sizes(manifest.settings.seed, len(names), data)


def _kind(data: Data) -> str:
    return "function" if data.function else data.name


def _load(manifest: Manifest) -> Dataset:
    data, task = manifest.settings.data, TASKS.get(manifest.settings.train.task, CLASSIFICATION)
    match _kind(data):
        case "tables":
            found = read_windows(manifest)
            return _by_machine(found, machine_names(manifest), manifest, in_time=True)
        case "folders":
            root = Path(str(data.folder))
            found = _from_folders(root, data.image_size_px, task)
            names = image_folders.machine_folders(root) if manifest.validates else ()
            return _by_machine(found, names, manifest)
        case "function":
            from common.data.sources.function import read_function  # this needs torch

            started_s = time.monotonic()
            train, test, task = read_function(manifest)
            parts = [test, *as_list(train)]
            content = digest(array for part in parts for array in (part.inputs, part.labels))
            took_s = time.monotonic() - started_s
            return replace(_dealt(train, test, task, manifest), digest=content, reading_s=took_s)
    return _dealt(*_standard(data), task, manifest)


_standard = lru_cache(maxsize=1)(read_standard)  # the same files serve every seed


def _by_machine(
    data: Dataset, names: Iterable[str], manifest: Manifest, in_time: bool = False
) -> Dataset:
    if not manifest.validates:
        return data
    return validation.from_each_node(data, enumerate(names), manifest.settings, in_time)


def _dealt(
    train: Samples | list[Samples], test: Samples, task: Task, manifest: Manifest
) -> Dataset:
    settings = manifest.settings
    data, nodes = settings.data, settings.network.nodes
    parts = [part for part in (test, *as_list(train)) if len(part)]
    classes, lowest = math.prod(test.labels.shape[1:]), 0
    if task is CLASSIFICATION:
        classes = 1 + max(int(part.labels.max()) for part in parts)
        lowest = min(int(part.labels.min()) for part in parts)
    if isinstance(train, list):
        if len(train) != nodes:
            raise InputError(
                f"{plugin(settings, 'data.function')} gives {len(train)} training sets "
                f"for {nodes} nodes; without a floor's file, set network.nodes={len(train)}"
            )
        found = Dataset(test, classes, lambda node, _: train[node], task, lowest_label=lowest)
        found = _with_trivial_answer(found, [(part, np.arange(len(part))) for part in train])
        return _by_machine(found, [""] * nodes, manifest)
    labels = train.labels
    if task is REGRESSION or labels.ndim > 1:
        if data.split != "iid":
            log.info("There are no classes for data.split=%s: splitting at random.", data.split)
        labels = np.zeros(len(train), np.intp)
        data = replace(data, split="iid")
    shards = partition(labels, settings.seed, nodes, data)
    found = Dataset(test, classes, lambda node, _: train[shards[node]], task, lowest_label=lowest)
    found = _with_trivial_answer(found, [(train, np.concatenate(shards))])
    if manifest.validates:
        return validation.from_pool(found, train, shards, settings)
    return found


def _with_trivial_answer(data: Dataset, parts: Sequence[tuple[Samples, Indices]]) -> Dataset:
    """`parts` are sets, each with those of its samples that nodes train on."""
    if data.task is CLASSIFICATION:
        labels = np.concatenate([part.labels[rows] for part, rows in parts])
        return replace(data, balance=ClassBalance.of(labels, data.test.labels, range(data.classes)))
    total, count = np.zeros(()), 0
    for part, rows in parts:
        is_unpaired = data.task is RECONSTRUCTION and part.labels.shape != part.inputs.shape
        targets = (part.inputs if is_unpaired else part.labels)[np.unique(rows)]
        are_pixels = data.task is RECONSTRUCTION and targets.dtype == np.uint8
        total = total + targets.real.sum(axis=0, dtype=float) / (255 if are_pixels else 1)
        count += len(targets)
    mean = total / count
    if data.task is RECONSTRUCTION and data.test.from_pil:  # the model may see other axes
        mean = mean.mean()
    return replace(data, mean_target=np.asarray(mean))


def _from_folders(root: Path, size_px: int, task: Task) -> Dataset:
    classes = image_folders.class_names(root)

    @lru_cache(maxsize=256)
    def read(owner: str) -> Samples:
        labelled = image_folders.labelled_paths(root, owner, classes)
        return image_folders.read_images(labelled, size_px)

    outputs = len(classes) if task is CLASSIFICATION else 1
    found = Dataset(read(image_folders.TEST), outputs, lambda _, name: read(name), task)
    labelled = image_folders.training_paths(root, classes)
    if task is CLASSIFICATION:
        labels = np.array(list(labelled.values()), int)
        return replace(found, balance=ClassBalance.of(labels, found.test.labels, classes))
    some = dict(list(labelled.items())[:: len(labelled) // _IMAGES_FOR_A_MEAN + 1])
    images = image_folders.read_images(some, size_px)
    return _with_trivial_answer(found, [(images, np.arange(len(images)))])
