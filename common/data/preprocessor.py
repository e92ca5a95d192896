"""Turn a table's columns into a model's samples, in the same way for training and `predict`.

It needs only NumPy, so that a trained model can be exported, and used without PyTorch.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from common.arrays import Indices, Mask, Matrix
from common.data.recordings import SWITCHES, Recording
from common.errors import InputError
from common.learning.task import CLASSIFICATION, REGRESSION
from common.tables.column import by_heading, folded

MAX_WINDOW_BYTES = 2_000_000_000


class Windows(NamedTuple):
    """Holds every window of some rows, and says which of them can be used."""

    inputs: NDArray[Any]
    """This is a view of the rows, with shape (windows, inputs, rows)."""
    is_usable: Mask
    incomplete: int
    across_gaps: int


@dataclass(frozen=True)
class Preprocessor:
    """Turns recordings into a model's inputs and targets. A run stores it as scaling.csv."""

    task: str
    window: int
    columns: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    """There is a unit, which may be empty, a mean and a standard deviation for each column."""
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """These are the levels of each column of text.

    Each level is one input, after those of the numbers.
    """
    hashes_levels: bool = False
    """This is true if the levels are hashes, because the data stayed on the nodes."""
    target_mean: float = 0.0
    target_std: float = 1.0
    classes: tuple[float | str, ...] = ()
    class_counts: tuple[int, ...] = ()
    """These are the training samples of each class, by which `train.balance` adjusts the
    probabilities.
    """
    machines: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    """Under `data.scaling=machine`, this holds each machine's arguments for `scaled_by`."""

    @property
    def width(self) -> int:
        """Return the number of inputs in each row of a window."""
        return len(self.columns) + sum(map(len, self.categories.values()))

    def scaled_by(self, mean: Mapping[str, float], std: Mapping[str, float]) -> "Preprocessor":
        """Return a copy that scales by one machine's figures, in the columns that have them."""
        means = (by_heading(mean, *pair) for pair in zip(self.columns, self.mean, strict=True))
        stds = (by_heading(std, *pair) for pair in zip(self.columns, self.std, strict=True))
        return replace(self, mean=tuple(means), std=tuple(stds))

    def rows(self, recording: Recording) -> NDArray[Any]:
        """Return the standardised numbers, then a 0 or 1 for each level, as (rows, inputs)."""
        parts = [((recording.readings(self.columns) - self.mean) / self.std).astype(np.float32)]
        for name, levels in self.categories.items():
            cells = by_heading(recording.categories, name, np.full(len(recording), "")).tolist()
            level = {text: level_of(text, self.hashes_levels) for text in set(cells)}
            parts.append(np.array([level[text] for text in cells], str)[:, None] == levels)
        return np.hstack(parts, dtype=np.float32)

    def targets(self, recording: Recording) -> NDArray[Any]:
        """Return each row's class number or standardised target. Reconstruction has neither."""
        if self.task == CLASSIFICATION.name:
            return class_numbers(recording.target, self.classes)
        if self.task == REGRESSION.name:
            return ((recording.target - self.target_mean) / self.target_std).astype(np.float32)
        return np.zeros((len(recording), 0), np.float32)

    def windows(self, recording: Recording, is_labelled: Mask | None = None) -> Windows:
        """Return the model's inputs for a recording. Training says which rows have a label."""
        self.check_size(len(recording))
        return cut_windows(self.rows(recording), recording.segment_id, self.window, is_labelled)

    def check_size(self, rows: int) -> None:
        """Raise InputError if the windows of that many rows would take too much memory."""
        size = 4 * rows * self.width * self.window
        if size > MAX_WINDOW_BYTES:
            raise InputError(
                f"data.window={self.window}: the windows take {size / 1e9:.1f} GB, "
                f"over the limit of {MAX_WINDOW_BYTES // 10**9} GB"
            )


def cut_windows(
    rows: Matrix, segment_id: Indices, window: int, is_labelled: Mask | None = None
) -> Windows:
    """Cut rows into windows. A usable one has every reading, no gap, and a label at its end."""
    if len(rows) < window:
        return Windows(np.zeros((0, rows.shape[1], window), rows.dtype), np.zeros(0, bool), 0, 0)
    holes = np.append(0, np.cumsum(np.isnan(rows).any(axis=1)))
    complete = holes[window:] == holes[:-window]
    if is_labelled is not None:
        complete &= is_labelled[window - 1 :]
    unbroken = segment_id[window - 1 :] == segment_id[: len(complete)]
    incomplete, across_gaps = int((unbroken & ~complete).sum()), int((~unbroken).sum())
    inputs = sliding_window_view(rows, window, axis=0)
    return Windows(inputs, complete & unbroken, incomplete, across_gaps)


def class_numbers(labels: NDArray[Any], classes: Sequence[float | str]) -> Indices:
    """Return each label's place among the classes, or -1 if it is none of them."""
    numbers = {folded(str(name)): number for number, name in enumerate(classes)}
    numbers |= {word: numbers[str(n)] for word, n in SWITCHES.items() if n in classes}
    exact = {name: number for number, name in enumerate(classes)}
    values, codes = np.unique(labels, return_inverse=True)
    found = [exact.get(each, numbers.get(folded(str(each)), -1)) for each in values.tolist()]
    return np.array(found, np.intp)[codes]


def display_label(label: float | str) -> float | str:
    """Return a class as users write it: 1, and not 1.0."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def level_of(text: str, is_hashed: bool) -> str:
    """Return the level for which a category's cell stands. A node tells only its hash."""
    return hashed(folded(text)) if is_hashed else folded(text)


def hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:12]
