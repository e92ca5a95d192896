"""The data that `data.function` gives, and what its labels mean."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.data.samples import (
    FEW_CLASSES,
    MOST_CLASSES,
    Samples,
    Unusable,
    as_list,
    is_one_hot,
    no_labels,
    warn_of_many_classes,
)
from common.data.sources.collect import collect
from common.errors import InputError, log
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS, Task
from common.state.manifest import Manifest
from common.user_code.plugins import Plugin, plugin
from common.user_code.seeding import seeded

_SMALLEST_PICTURE_PX = 16


def read_function(manifest: Manifest) -> tuple[Samples | list[Samples], Samples, Task]:
    """The training set, or one for each node; the test set; and the task."""
    source = plugin(manifest.settings, "data.function")
    # Whatever the run's seed, so that runs of a sweep are tested on the same samples.
    with seeded(0, "data"), source.running():
        given = source.load()()
        try:
            train, test = collect(given, manifest)
            (test, *parts), task = _interpreted([test, *as_list(train)], manifest)
        except Unusable as error:
            raise InputError(f"{source}: {error}") from None
    return parts if isinstance(train, list) else parts[0], test, task


def read_own_function(source: Plugin, manifest: Manifest) -> tuple[Samples, Samples]:
    """One node's training and test set, with their labels as given."""
    with seeded(0, "data"), source.running():
        given = source.load()()
        try:
            train, test = collect(given, manifest)
            if isinstance(train, list):
                raise Unusable("it gives several training sets; wanted is one, for this node")
            test, train = _alike([test, train], manifest)
        except Unusable as error:
            raise InputError(f"{source}: {error}") from None
    return train, test


def _interpreted(parts: list[Samples], manifest: Manifest) -> tuple[list[Samples], Task]:
    parts = _alike(parts, manifest)
    labels = np.concatenate([part.labels for part in parts])
    task = TASKS.get(manifest.settings.train.task) or _likely_task(labels)
    labels = _targets(labels, task, parts[0].inputs.shape[1:])
    by_part = np.split(labels, np.cumsum([len(part) for part in parts])[:-1])
    return [replace(part, labels=own) for part, own in zip(parts, by_part, strict=True)], task


def _alike(parts: list[Samples], manifest: Manifest) -> list[Samples]:
    """With the shapes and types of the test set, which comes first."""
    test = parts[0]
    if not len(test) or not any(map(len, parts[1:])):
        raise Unusable(f"its {'training' if len(test) else 'test'} set is empty")
    parts = [part if len(part) else test[:0] for part in parts]
    for part in parts:
        for what in ("inputs", "labels"):
            own, tests = getattr(part, what), getattr(test, what)
            if _shape(own) != _shape(tests) or _is_text(own) != _is_text(tests):
                raise Unusable(
                    f"training {what} are {own.dtype} of shape {own.shape[1:]}, "
                    f"but test {what} are {tests.dtype} of shape {tests.shape[1:]}"
                )
    if all(np.array_equal(part.inputs, part.labels) for part in parts) and test.inputs.ndim > 1:
        parts = [replace(part, labels=no_labels(len(part))) for part in parts]
    if manifest.rules.converts_inputs and _bytes_are_no_pixels(parts):
        parts = [replace(part, inputs=part.inputs.astype(np.float32)) for part in parts]
    shape = parts[0].labels.shape[1:]
    return [replace(part, labels=part.labels.reshape(len(part), *shape)) for part in parts]


def _shape(values: NDArray[Any]) -> list[int]:
    return [size for size in values.shape[1:] if size != 1]


def _is_text(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "US"


def _bytes_are_no_pixels(parts: list[Samples]) -> bool:
    shape = parts[0].inputs.shape[1:]
    if not any(part.inputs.dtype == np.uint8 for part in parts) or parts[0].from_pil:
        return False
    if len(shape) == 3 and min(shape[0], shape[2]) in (1, 3, 4) and sorted(shape)[1] > 4:
        return False
    pixels = len(shape) >= 2 and min(shape[-2:]) >= _SMALLEST_PICTURE_PX
    log.warning(
        "The uint8 inputs of shape %s are taken as %s. Give them another type to decide that.",
        shape,
        "pixels, and divided by 255" if pixels else "numbers, and not divided by 255",
    )
    return not pixels


def _likely_task(labels: NDArray[Any]) -> Task:
    width = labels[0].size
    if not width:
        return RECONSTRUCTION
    if is_one_hot(labels) or labels.dtype.kind != "f":
        if width == 1 and labels.dtype.kind in "iu":
            warn_of_many_classes(len(np.unique(labels)))
        return CLASSIFICATION
    values = np.unique(labels)
    counts_up = np.array_equal(values, np.arange(len(values)) + (values[0] == 1))
    task = CLASSIFICATION if width == 1 and counts_up and len(values) <= FEW_CLASSES else REGRESSION
    if not (labels % 1).any():
        log.warning(
            "The labels are whole floats, taken as %s. Set train.task to decide.", task.name
        )
    return task


def _targets(labels: NDArray[Any], task: Task, input_shape: tuple[int, ...]) -> NDArray[Any]:
    width, kind = labels[0].size, labels.dtype.kind
    if task is RECONSTRUCTION:  # a clean copy of the input is its target; classes only split
        if labels.shape[1:] == input_shape and input_shape:
            return labels
        if width == 1 and kind in "biuUS":
            return np.unique(labels.ravel(), return_inverse=True)[1]
        return no_labels(len(labels))
    if not width:
        raise Unusable(f"its samples have no labels, which train.task={task.name} needs")
    if task is REGRESSION:
        if kind not in "biuf":
            raise Unusable(f"a label is {str(labels[0])[:40]!r}; regression needs real numbers")
        return labels.astype(np.float32)
    if is_one_hot(labels):
        return labels.argmax(axis=1)
    cure = "For other targets, set train.task=regression"
    if width > 1:
        raise Unusable(
            f"a label has shape {labels.shape[1:]}, and is no class number or one-hot row. {cure}"
        )
    if kind in "US":
        return np.unique(labels.ravel(), return_inverse=True)[1]
    if kind == "c" or (labels % 1).any() or labels.min() < 0 or labels.max() >= MOST_CLASSES:
        raise Unusable(
            f"the labels run from {labels.min():g} to {labels.max():g}; "
            f"class numbers are whole and count from 0. {cure}"
        )
    return labels.ravel().astype(np.int64)
