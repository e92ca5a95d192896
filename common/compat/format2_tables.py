"""Tables as format 2 read them, so that its runs resume on the samples that they began with."""

import math
import re
from array import array
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from common.data.recordings import FileFacts, Recording, Size
from common.data.recordings.names import find_recordings, is_surely_table
from common.errors import InputError
from common.settings import Data
from common.tables.column import Column, places_of, plain
from common.tables.numbers import NO_VALUE, is_number
from common.tables.opening import open_table
from common.tables.table import Table
from common.wireless.floor.columns import DATE, TIME

_THOUSANDS = re.compile(r"[-+−]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?")
_ROWS_LOOKED_AT = 1000
_ROW_NUMBERS = ("", "index", "unnamed0")


def find_files(data: Data) -> dict[str, Path]:
    """Each is a machine."""
    files = find_recordings(str(data.folder))
    return {name: path for name, path in files.items() if is_surely_table(path)}


def read_files(data: Data, encoding: str | None) -> dict[str, list[Recording]]:
    """By machine. The sensors are those of the first file with rows."""
    sensors: list[str] = []
    recordings, named_target = {}, False
    for machine, path in find_files(data).items():
        table = _open(path, data, encoding)
        head = list(islice(table.cells(), _ROWS_LOOKED_AT))
        target = _place(table, data.target) if data.target else None
        ignored = {name: _place(table, name) for name in data.ignore}
        own = _sensors(table, head, {target, *ignored.values()})
        if not sensors and head:
            sensors = own
            named_target = target is not None and _holds_names(table, head, target)
            if not sensors:
                raise table.error("no column of numbers is left to learn from")
        if extra := [name for name in own if plain(name) not in map(plain, sensors)]:
            raise InputError(
                f"{path} has the column {extra[0]!r}, which the first file lacks or "
                f"leaves empty; add it to data.ignore"
            )
        recording = _read(table, table.cells(), sensors if head else [], target, named_target)
        found = frozenset(name for name, place in ignored.items() if place is not None)
        if len(recording):
            recordings[machine] = [replace(recording, facts=FileFacts(Size(), found))]
    return recordings


def _holds_names(table: Table, head: list[list[str]], place: int) -> bool:
    if math.isnan(_numeric_share(head, place)):  # the labels begin later
        given = (row for row in table.cells() if row[place])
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
    return open_table("data.folder", str(path), encoding, fits, wanted, marks_percent=False)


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
    numbers, stretch = dict(zip(sensors, matrix.T, strict=True)), np.zeros(len(values), int)
    return Recording(numbers, {}, np.array(values), stretch, stretch, FileFacts(Size()))
