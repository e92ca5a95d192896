"""A recording's rows as a model sees them: scaled as agreed, and cut into windows."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from common.arrays import Indices, Mask, Matrix, Vector
from common.data.recordings import SWITCHES, Recording
from common.errors import InputError
from common.protocol.profile import Moments
from common.settings import Data
from common.state.members import Scale
from common.state.schema import DataSchema, Label
from common.tables.column import folded, places_of

MAX_WINDOW_BYTES = 2_000_000_000


def named(values: Mapping[str, Any], name: str, default: Any = None) -> Any:
    """Headings match apart from case and punctuation."""
    if name in values:
        return values[name]
    headings = list(values)
    return next((values[headings[place]] for place in places_of(name, headings)), default)


def readings_of(recording: Recording, columns: Sequence[str]) -> Matrix:
    """Shape (rows, columns). A column that the file lacks is missing in every row."""
    readings = np.empty((len(recording), len(columns)))
    for place, name in enumerate(columns):
        readings[:, place] = named(recording.numbers, name, np.nan)
    return readings


def start_rows(recording: Recording, data: Data) -> int:
    """Those that scale a machine which the model does not know."""
    return math.ceil(data.test_fraction * len(recording) - 1e-9)


def scale_of(readings: Matrix, columns: Sequence[str], fewest: int = 1) -> Scale:
    """Where these rows tell nothing of a column, the fleet's figure will stand in."""
    moments = {name: Moments.of(own, fewest) for name, own in zip(columns, readings.T, strict=True)}
    return Scale(
        mean={name: own.mean for name, own in moments.items() if own.count},
        std={name: own.std for name, own in moments.items() if own.varies},
    )


def hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:12]


def level_of(text: str, data: Data) -> str:
    """A category's value, as the ES gets it. From a node, that is only a hash."""
    return hashed(folded(text)) if data.on_nodes else folded(text)


def scaled_rows(
    recording: Recording, agreement: DataSchema, own: Scale, data: Data
) -> NDArray[Any]:
    """Shape (rows, inputs): the standardised numbers, then a 0 or 1 for each category's value."""
    columns = agreement.form.columns
    mean = [named(own.mean, *pair) for pair in zip(columns, agreement.mean, strict=True)]
    std = [named(own.std, *pair) for pair in zip(columns, agreement.std, strict=True)]
    parts = [((readings_of(recording, columns) - mean) / std).astype(np.float32)]
    for name, levels in agreement.categories.items():
        cells = named(recording.categories, name, np.full(len(recording), "")).tolist()
        level = {text: level_of(text, data) for text in set(cells)}
        parts.append(np.array([level[text] for text in cells])[:, None] == np.array(levels))
    return np.hstack(parts, dtype=np.float32)


def class_numbers(labels: NDArray[Any], classes: Sequence[Label]) -> Indices:
    """-1 for a label that is none of the classes."""
    numbers = {folded(str(name)): number for number, name in enumerate(classes)}
    numbers |= {word: numbers[str(n)] for word, n in SWITCHES.items() if n in classes}
    exact = {name: number for number, name in enumerate(classes)}
    values, codes = np.unique(labels, return_inverse=True)
    found = [exact.get(each, numbers.get(folded(str(each)), -1)) for each in values.tolist()]
    return np.array(found, np.intp)[codes]


class Usable(NamedTuple):
    """Which windows can be used, and how many cannot."""

    mask: Mask
    incomplete: int
    across_gaps: int


def usable_windows(
    readings: Matrix, stretch: Indices, window: int, labelled: Mask | None = None
) -> Usable:
    """A window needs every reading, no gap in time, and a label in its last row."""
    holes: Vector = np.append(0, np.cumsum(np.isnan(readings).any(axis=1)))
    complete = holes[window:] == holes[: max(len(holes) - window, 0)]
    if labelled is not None:
        complete &= labelled[window - 1 :]
    unbroken = stretch[window - 1 :] == stretch[: max(len(stretch) - window + 1, 0)]
    return Usable(complete & unbroken, int((unbroken & ~complete).sum()), int((~unbroken).sum()))


def windows_of(rows: NDArray[Any], window: int) -> NDArray[Any]:
    """Shape (windows, inputs, rows), as a view."""
    if len(rows) < window:
        return np.zeros((0, rows.shape[1], window), np.float32)
    return sliding_window_view(rows, window, axis=0)


def check_window_size(rows: int, inputs: int, data: Data) -> None:
    if (size := 4 * rows * inputs * data.window) > MAX_WINDOW_BYTES:
        raise InputError(
            f"data.window={data.window}: the windows take {size / 1e9:.1f} GB, "
            f"over the limit of {MAX_WINDOW_BYTES // 10**9} GB"
        )
