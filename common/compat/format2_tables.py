"""Read tables as format 2 did, so that its runs resume on the samples that they began with.

Format 2 checked these files when the run began, and the run's digest shows whether they are still
the same. So none of its checks is repeated here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from common.arrays import Matrix, Vector
from common.data.merging import with_classes
from common.data.recordings import FileFacts, Recording, Size
from common.data.recordings.names import find_recordings, is_surely_table
from common.data.samples import joined
from common.data.sources.tables import TableMachine
from common.learning.task import REGRESSION
from common.protocol.profile import Profile
from common.settings import Data, Settings
from common.state.schema import DataSchema
from common.tables.column import Column, by_heading, places_of, plain, tidy_name
from common.tables.numbers import NO_VALUE, is_number
from common.tables.opening import open_table
from common.tables.table import Table
from common.tables.text import text_as_stored
from common.wireless.floor.columns import DATE, TIME

_ROWS_LOOKED_AT = 1000
_NO_SENSORS = {"", "index", "unnamed0", *TIME.headings, *DATE.headings} - {"t"}


def find_files(data: Data) -> dict[str, Path]:
    """Return the files by name. Format 2 took each file for one machine."""
    files = find_recordings(str(data.folder))
    return {name: path for name, path in files.items() if is_surely_table(path)}


def read_machines(settings: Settings) -> list[TableMachine]:
    """Read each file as one machine. The sensors are those of the first file that has rows."""
    data, machines, sensors, is_named = settings.data, [], list[str](), False
    for name, path in find_files(data).items():
        table = _open(path, data, settings.file_encoding)
        rows = list(table.cells())
        if not rows:
            continue
        columns = dict(zip(table.header, zip(*rows, strict=True), strict=True))
        target = by_heading(columns, data.target) if data.target else ("0",) * len(rows)
        if not sensors:
            sensors, is_named = _sensors(columns, data), _holds_names(target)
        cells = {sensor: by_heading(columns, sensor, ("",) * len(rows)) for sensor in sensors}
        start = 0 if any(is_number(own[0]) for own in cells.values()) else 1  # below the units
        numbers = {sensor: _numbers(table, sensor, own[start:]) for sensor, own in cells.items()}
        if is_named:
            labels = np.array([tidy_name(cell) for cell in target[start:]])
        else:
            labels = _numbers(table, str(data.target), target[start:])
        no_gaps, facts = np.zeros(len(labels), int), FileFacts(Size(), frozenset(data.ignore))
        if len(labels):
            recording = Recording(numbers, {}, labels, no_gaps, no_gaps, facts)
            machines.append(TableMachine(name, [recording], settings))
    return machines


def downgraded_schema(
    schema: DataSchema, machines: Sequence[TableMachine], profiles: Sequence[Profile]
) -> DataSchema:
    """Return the schema as format 2 had it: OK and ok are two classes, and all rows are pooled."""

    def mean_and_std(values: Matrix) -> tuple[tuple[float, ...], tuple[float, ...]]:
        given = np.ma.masked_invalid(values)
        mean, std = given.mean(axis=0).filled(0), given.std(axis=0).filled(0)
        return tuple(mean), tuple(np.where(std > 1e-9 * np.abs(mean), std, 1))

    if schema.classes:
        classes = sorted({value for profile in profiles for value in profile.values or ()})
        schema = with_classes(schema, tuple(classes), profiles)
    rows = joined([machine.training_rows() for machine in machines])
    if schema.task == REGRESSION.name:
        (target_mean,), (target_std,) = mean_and_std(rows.labels[:, None])
        schema = replace(schema, target_mean=target_mean, target_std=target_std)
    mean, std = mean_and_std(rows.inputs)
    return replace(schema, mean=mean, std=std)


def _open(path: Path, data: Data, encoding: str | None) -> Table:
    def fits(table: Table) -> bool:
        width = len(table.header)
        if data.target:
            return width > 1 and bool(places_of(data.target, table.header))
        as_wide = all(len(row) >= width and not any(row[width:]) for row in table.below)
        has_numbers = not table.below or any(map(is_number, table.below[-1]))
        return as_wide and has_numbers and not any(map(is_number, table.header))

    wanted = f"the column data.target={data.target}" if data.target else "names above numbers"
    # A cell that shows 95% was read as 0.95.
    return open_table("data.folder", str(path), encoding, fits, wanted, text_as_stored)


def _numeric_share(cells: Sequence[str]) -> float:
    """Return the share of numbers among a column's first values, or NaN if it has none."""
    given = [cell for cell in cells[:_ROWS_LOOKED_AT] if cell.casefold() not in NO_VALUE]
    return sum(map(is_number, given)) / len(given) if given else math.nan


def _holds_names(target: Sequence[str]) -> bool:
    if math.isnan(_numeric_share(target)):  # the labels begin later
        target = [cell for cell in target if cell]
    return _numeric_share(target) < 0.5


def _sensors(columns: Mapping[str, Sequence[str]], data: Data) -> list[str]:
    """Return the columns of numbers, less the target, the ignored ones, times and row numbers."""
    others = [name for name in (data.target, *data.ignore) if name]
    left_out = {place for name in others for place in places_of(name, list(columns))}
    return [
        heading
        for place, (heading, cells) in enumerate(columns.items())
        if place not in left_out
        and heading != "t"  # but T may be a temperature
        and plain(heading) not in _NO_SENSORS
        and _numeric_share(cells) >= 0.5
    ]


def _numbers(table: Table, name: str, cells: Sequence[str]) -> Vector:
    column = Column(name)
    values = (math.nan if c.casefold() in NO_VALUE else table.number(c, column) for c in cells)
    return np.fromiter(values, float)
