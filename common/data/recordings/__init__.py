"""Read a plant's exports as recordings, each of which has one machine's rows in time order.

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
    """Says how much of a file to read. None stands for all of it."""

    rows: int | None = None
    """The count includes the rows of units."""
    characters: int | None = None
    from_end: bool = False


class Inputs(NamedTuple):
    """Names the columns that a trained model takes, whatever they look like in a new file."""

    numbers: tuple[str, ...]
    categories: tuple[str, ...]


@dataclass(frozen=True)
class FileFacts:
    """Holds what was found out about a file as a whole."""

    size: Size
    """This much was read. It has `characters` only if the last line has no end."""
    ignored: frozenset[str] = frozenset()
    """These are the columns of `data.ignore` that the file has."""
    clock: str = ""
    """This is the column that gives the rows their order."""
    units: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """Each note says what was left out or assumed."""


@dataclass(frozen=True)
class Recording:
    """Holds one machine's rows from one file, by column."""

    numbers: dict[str, Vector]
    """A missing value is NaN."""
    categories: dict[str, Texts]
    target: NDArray[Any]
    """Each row has a number or a name. A missing one is NaN or ""."""
    segment_id: Indices
    """This is each row's segment of unbroken time. The number goes up by one after each gap."""
    stamps: Texts
    """This is each row's time as written, or else its number."""
    facts: FileFacts
    machine: str = ""
    """The machine's name, if the file has a column for it."""
    file: str = ""
    """This is the file's path below the folder, without its suffix."""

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
