"""Call the user's data function, and check that the sets it gives fit together."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.data.samples import Samples, Unusable, as_list, named_errors, no_labels
from common.data.sources.collect import collect
from common.errors import log
from common.learning.task import RECONSTRUCTION
from common.state.manifest import Manifest
from common.user_code.plugins import Plugin
from common.user_code.seeding import seeded

_SMALLEST_PICTURE_PX = 16


def read_function(source: Plugin, manifest: Manifest) -> tuple[Samples | list[Samples], Samples]:
    """Return the training set, or one for each node, and the test set, with labels as given."""
    # Whatever the run's seed, so that runs of a sweep are tested on the same samples.
    with seeded(0, "data"), source.running(), named_errors(source):
        train, test = collect(source.load()(), manifest)
        test, *parts = _alike([test, *as_list(train)], manifest)
    return parts if isinstance(train, list) else parts[0], test


def _alike(parts: list[Samples], manifest: Manifest) -> list[Samples]:
    """Give all parts the shapes and types of the test set, which comes first."""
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
    is_complex = any(np.iscomplexobj(part.labels) for part in parts)
    if is_complex and manifest.settings.train.task != RECONSTRUCTION.name:
        raise Unusable("its labels are complex; wanted are class numbers, names or real numbers")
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
