"""A table of sensor readings for each machine: find the files, and read their columns."""

import itertools
import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.arrays import Matrix
from common.errors import InputError
from common.settings import Data
from common.settings.wireless import MAX_NODES
from common.tables.column import Column, plain
from common.tables.table import NO_VALUE, Table, is_number, open_table, tidy_name
from common.wireless.floor import SERVER_NAME, natural
from common.wireless.floor.columns import DATE, TIME
from common.wording import name_hint

_SUFFIX = re.compile(r"\.(csv|tsv|xlsx)(\.gz)?$", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+−]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?")
_ROWS_LOOKED_AT = 1000
_ROW_NUMBERS = ("", "index", "unnamed0")


@dataclass(frozen=True)
class Recording:
    readings: Matrix
    """Shape (rows, sensors); NaN where a value is missing."""
    target: NDArray[Any]
    """A value for each row: numbers with NaN, or names with "" where one is missing."""


def find_recordings(folder: str) -> dict[str, Path]:
    """By the machine's name, which is the file's path below `folder` without its suffix."""
    root, found = Path(folder), dict[str, Path]()
    for path in root.rglob("*"):
        parts = path.relative_to(root).parts
        if _SUFFIX.search(path.name) and not any(p.startswith((".", "~$", "__")) for p in parts):
            name = tidy_name(_SUFFIX.sub("", "/".join(parts)))
            if name == SERVER_NAME or found.setdefault(name, path) != path:
                raise InputError(f"{path}: the name {name!r} is taken; rename the file")
    if not 0 < len(found) <= MAX_NODES:
        raise InputError(
            f"data.folder={folder} holds {len(found)} .csv, .tsv or .xlsx files; "
            f"wanted is one for each machine, up to {MAX_NODES}"
        )
    return {name: found[name] for name in sorted(found, key=natural)}


def read_recordings(
    paths: Sequence[Path], data: Data, encoding: str | None
) -> tuple[list[str], list[Recording]]:
    """The sensors' headings, as the first file with rows has them, and each file's rows."""
    sensors: list[str] = []
    recordings, named_target, unmet = [], False, list(data.ignore)
    for path in paths:
        table = _open(path, data, encoding)
        head = list(itertools.islice(table.cells(), _ROWS_LOOKED_AT))
        unmet = [name for name in unmet if _place(table, name) is None]
        target = _place(table, data.target) if data.target else None
        left_out = {target, *(_place(table, name) for name in data.ignore)}
        own = _sensors(table, head, left_out)
        if not sensors and head:
            sensors = own
            named_target = target is not None and _numeric_share(head, target) < 0.5
            if not sensors:
                raise table.error("no column of numbers is left to learn from")
        if extra := [name for name in own if plain(name) not in map(plain, sensors)]:
            raise InputError(
                f"{path} has the column {extra[0]!r}, which the first file lacks or "
                f"leaves empty; add it to data.ignore"
            )
        recordings.append(_read(table, sensors if head else [], target, named_target))
    if unmet:
        hint = name_hint(unmet[0], table.header, 20)
        raise InputError(f"data.ignore: no file has a column {unmet[0]!r}; {hint}")
    if not sensors:
        raise InputError(f"data.folder={data.folder}: no file has any rows")
    return sensors, recordings


def _open(path: Path, data: Data, encoding: str | None) -> Table:
    def fits(table: Table) -> bool:
        width = len(table.header)
        if data.target:
            return width > 1 and _place(table, data.target) is not None
        as_wide = all(len(row) >= width and not any(row[width:]) for row in table.below)
        has_numbers = not table.below or any(map(is_number, table.below[-1]))
        return as_wide and has_numbers and not any(map(is_number, table.header))

    wanted = f"the column data.target={data.target}" if data.target else "names above numbers"
    return open_table("data.folder", str(path), encoding, fits, wanted)


def _place(table: Table, name: str) -> int | None:
    """By its exact heading, or else apart from case and punctuation."""
    for spelt in (tidy_name, lambda text: plain(tidy_name(text)) or text):
        places = [at for at, heading in enumerate(table.header) if spelt(heading) == spelt(name)]
        if places[1:]:
            raise table.error(f"the column {name} appears twice")
        if places:
            return places[0]
    return None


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


def _read(table: Table, sensors: list[str], target: int | None, named_target: bool) -> Recording:
    columns = []
    for name in sensors:
        if (place := _place(table, name)) is None:
            raise InputError(f"{table.path} lacks the column {name!r}; add it to data.ignore")
        columns.append((place, Column(name)))
    target_column = Column(table.header[target or 0])

    def number(cell: str, column: Column) -> float:
        return math.nan if cell.casefold() in NO_VALUE else table.number(cell, column)

    readings, values = array("d"), list[Any]()
    for index, row in enumerate(table.cells()):
        if not index and not any(is_number(row[place]) for place, _ in columns):
            continue  # the units
        table.refuse_total(row[0])
        readings.extend(number(row[place], column) for place, column in columns)
        cell = "" if target is None else row[target]
        if named_target:
            values.append(cell and table.name(cell, target_column))
        else:
            values.append(0 if target is None else number(cell, target_column))
    return Recording(np.asarray(readings).reshape(len(values), len(sensors)), np.array(values))
