"""A plant's exports as recordings: each one machine's rows, in the order of time.

`folder.py` finds the files, and `file.py` has the steps from one file to its recordings.
A note or an error gives data only between quotes, so that a node can withhold it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.arrays import Indices, Matrix, Vector
from common.errors import InputError
from common.tables.column import by_heading

Texts = NDArray[Any]
FILE_LABEL, FOLDER_LABEL = "@file", "@folder"
SWITCHES = {
    **dict.fromkeys(("true", "yes", "on", "open", "wahr", "ja"), 1.0),
    **dict.fromkeys(("false", "no", "off", "closed", "falsch", "nein"), 0.0),
}


class NoRecording(InputError):
    """The file has no table with the columns that are needed."""


class Size(NamedTuple):
    """How much of a file to read. None is all."""

    rows: int | None = None
    """With that of the units."""
    characters: int | None = None
    from_end: bool = False


class Inputs(NamedTuple):
    """The columns that a trained model takes, whatever they look like in a new file."""

    numbers: tuple[str, ...]
    categories: tuple[str, ...]


@dataclass(frozen=True)
class FileFacts:
    size: Size
    """What was read. It has `characters` only if the last line has no end."""
    ignored: frozenset[str] = frozenset()
    """Those of `data.ignore` that the file has."""
    clock: str = ""
    """The column that gives the rows their order."""
    units: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """What was left out or assumed."""


@dataclass(frozen=True)
class Recording:
    numbers: dict[str, Vector]
    """NaN where a value is missing."""
    categories: dict[str, Texts]
    target: NDArray[Any]
    """A value for each row: numbers with NaN, or names with "" where one is missing."""
    segment_id: Indices
    """It goes up by one after each gap in time."""
    stamps: Texts
    """Each row's time as written, or else its number."""
    facts: FileFacts
    machine: str = ""
    """As the file's machine column has it."""
    file: str = ""
    """The path below the folder, without its suffix."""

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, rows: slice | Indices) -> "Recording":
        return replace(
            self,
            numbers={name: values[rows] for name, values in self.numbers.items()},
            categories={name: cells[rows] for name, cells in self.categories.items()},
            target=self.target[rows],
            segment_id=self.segment_id[rows],
            stamps=self.stamps[rows],
        )

    def readings(self, columns: Sequence[str]) -> Matrix:
        """Return these columns as (rows, columns). One that the file lacks is NaN in every row."""
        readings = np.empty((len(self), len(columns)))
        for place, name in enumerate(columns):
            readings[:, place] = by_heading(self.numbers, name, np.nan)
        return readings

    @property
    def has_names(self) -> bool:
        return self.target.dtype.kind == "U"
