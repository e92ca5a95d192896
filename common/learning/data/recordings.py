"""A table of sensor readings for each machine: find the files, and read their columns."""

import math
import re
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.arrays import Matrix
from common.errors import InputError
from common.settings import Data
from common.settings.wireless import MAX_NODES
from common.tables.column import Column, places_of, plain, tidy_name
from common.tables.table import NO_VALUE, Table, is_number, open_table
from common.wireless.floor import SERVER_NAME, natural
from common.wireless.floor.columns import DATE, TIME

_SUFFIX = re.compile(r"\.(csv|tsv|xlsx)(\.gz)?$", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+−]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?")
_ROWS_LOOKED_AT = 1000
_ROW_NUMBERS = ("", "index", "unnamed0")


class Size(NamedTuple):
    """How much of a file to read. None is all."""

    rows: int | None = None
    """With that of the units."""
    characters: int | None = None


@dataclass(frozen=True)
class Recording:
    readings: Matrix
    """Shape (rows, sensors); NaN where a value is missing."""
    target: NDArray[Any]
    """A value for each row: numbers with NaN, or names with "" where one is missing."""
    size: Size
    """What was read. It has `characters` only if the last line has no end."""
    ignored: frozenset[str] = frozenset()
    """Those of `data.ignore` that the file has."""


def is_table(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name))


def without_suffix(name: str) -> str:
    return tidy_name(_SUFFIX.sub("", name))


def find_recordings(folder: str, key: str = "data.folder") -> dict[str, Path]:
    """By the machine's name, which is the file's path below `folder` without its suffix."""
    root, found = Path(folder), dict[str, Path]()
    for path in root.rglob("*"):
        parts = path.relative_to(root).parts
        if is_table(path) and not any(part.startswith((".", "~$", "__")) for part in parts):
            name = without_suffix("/".join(parts))
            if name == SERVER_NAME or found.setdefault(name, path) != path:
                raise InputError(f"{path}: the name {name!r} is taken; rename the file")
    if not 0 < len(found) <= MAX_NODES:
        raise InputError(
            f"{key}={folder} holds {len(found)} .csv, .tsv or .xlsx files; "
            f"wanted is one for each machine, up to {MAX_NODES}"
        )
    return {name: found[name] for name in sorted(found, key=natural)}


def read_recordings(
    files: Mapping[Path, Size], data: Data, encoding: str | None
) -> tuple[list[str], list[Recording]]:
    """The sensors' headings, as the first file with rows has them, and each file's rows."""
    sensors: list[str] = []
    recordings, named_target = [], False
    for path, (size, characters) in files.items():
        table = _open(path, data, encoding)
        table.cut_at(characters)
        head = list(islice(islice(table.cells(), size), _ROWS_LOOKED_AT))
        target = _place(table, data.target) if data.target else None
        ignored = {name: _place(table, name) for name in data.ignore}
        own = _sensors(table, head, {target, *ignored.values()})
        if not sensors and head:
            sensors = own
            named_target = target is not None and _holds_names(table, size, head, target)
            if not sensors:
                raise table.error("no column of numbers is left to learn from")
        if extra := [name for name in own if plain(name) not in map(plain, sensors)]:
            raise InputError(
                f"{path} has the column {extra[0]!r}, which the first file lacks or "
                f"leaves empty; add it to data.ignore"
            )
        rows = islice(table.cells(), size)
        recording = _read(table, rows, sensors if head else [], target, named_target)
        found = frozenset(name for name, place in ignored.items() if place is not None)
        recordings.append(replace(recording, ignored=found))
    return sensors, recordings


def _holds_names(table: Table, size: int | None, head: list[list[str]], place: int) -> bool:
    if math.isnan(_numeric_share(head, place)):  # the labels begin later
        given = (row for row in islice(table.cells(), size) if row[place])
        head = list(islice(given, _ROWS_LOOKED_AT))
    return _numeric_share(head, place) < 0.5


def _open(path: Path, data: Data, encoding: str | None) -> Table:
    def fits(table: Table) -> bool:
        width = len(table.header)
        if data.target:
            return width > 1 and _place(table, data.target) is not None
        as_wide = all(len(row) >= width and not any(row[width:]) for row in table.below)
        has_numbers = not table.below or any(map(is_number, table.below[-1]))
        return as_wide and has_numbers and not any(map(is_number, table.header))

    wanted = f"the column data.target={data.target}" if data.target else "names above numbers"
    return open_table("data" if data.on_nodes else "data.folder", str(path), encoding, fits, wanted)


def _place(table: Table, name: str) -> int | None:
    places = places_of(name, table.header)
    if places[1:]:
        raise table.error(f"the column {name} appears twice")
    return places[0] if places else None


def _numeric_share(head: list[list[str]], place: int) -> float:
    """Of a column's values; NaN without any. Thousands count, to be refused and not ignored."""
    given = [row[place] for row in head if row[place].casefold() not in NO_VALUE]
    numbers = sum(bool(is_number(cell) or _THOUSANDS.fullmatch(cell)) for cell in given)
    return numbers / len(given) if given else math.nan


def _sensors(table: Table, head: list[list[str]], left_out: set[int | None]) -> list[str]:
    """A time or a row's number would tell the model where in the recording it is."""
    clocks = {*_ROW_NUMBERS, *TIME.headings, *DATE.headings} - {"t"}  # T may be a temperature
    return [
        heading
        for place, heading in enumerate(table.header)
        if place not in left_out
        and heading != "t"
        and plain(heading) not in clocks
        and _numeric_share(head, place) >= 0.5
    ]


def _read(
    table: Table,
    rows: Iterable[list[str]],
    sensors: list[str],
    target: int | None,
    named_target: bool,
) -> Recording:
    columns = []
    for name in sensors:
        if (place := _place(table, name)) is None:
            raise InputError(f"{table.path} lacks the column {name!r}; add it to data.ignore")
        columns.append((place, Column(name)))
    target_column = Column(table.header[target or 0])

    def number(cell: str, column: Column) -> float:
        return math.nan if cell.casefold() in NO_VALUE else table.number(cell, column)

    readings, values = array("d"), list[Any]()
    size = 0
    for row in rows:
        size += 1
        if size == 1 and not any(is_number(row[place]) for place, _ in columns):
            continue  # the units
        table.refuse_total(row[0])
        readings.extend(number(row[place], column) for place, column in columns)
        cell = "" if target is None else row[target]
        if named_target:
            values.append(cell and table.name(cell, target_column))
        else:
            values.append(0 if target is None else number(cell, target_column))
    matrix = np.asarray(readings).reshape(len(values), len(sensors))
    return Recording(matrix, np.array(values), Size(size, table.open_end or None))
