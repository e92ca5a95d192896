"""Read a file's cells as columns of text, named by its header or by `data.columns`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.data.recordings import NoRecording, Size, Texts
from common.data.recordings.cells import Numbers, read_numbers
from common.settings import Data
from common.tables.column import by_heading, places_of, plain, tidy_name
from common.tables.numbers import is_number, proven_marks
from common.tables.opening import NoHeader, open_table
from common.tables.table import Table
from common.wording import counted, likeliest, listed

TAG_HEADING = re.compile(
    r"(tag|sensor|signal|variable|parameter|point|metric|channel|measurement|field|item|name)"
    r"(name|id|path)?"
)
VALUE_HEADING = re.compile(r"(tag|sensor|numeric|raw)?(value|val|reading)|(mess)?wert")
_STARTS_AS_NUMBER = re.compile(r"[+\-−]?[.,]?\d+(?!/[^\W\d])")  # but 1/min is a unit
_CELLS_AT_ONCE = 20_000
_MOST_UNIT_ROWS = 3
_TEXT = np.dtypes.StringDType()


@dataclass
class Sheet:
    """Holds one file's cells while the role of each column is found out."""

    path: Path
    columns: dict[str, Texts]
    decimal_marks: set[str]
    """These are the decimal marks that the file shows beyond doubt."""
    missing: Sequence[str]
    """This is the value of `data.missing`."""
    size: Size
    stamps: Texts
    machine: Indices
    """This is each row's machine, as a place in `machines`."""
    machines: Sequence[str] = ("",)
    time: Vector | None = None
    clock: str = ""
    roles: set[str] = field(default_factory=set)
    """These are the columns that are used for something else than an input."""
    notes: list[str] = field(default_factory=list)
    _numbers: dict[str, Numbers] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def free(self) -> list[str]:
        return [name for name in self.columns if name not in self.roles]

    def find(self, name: str | None) -> str | None:
        return by_heading({each: each for each in self.columns}, name) if name else None

    def numbers(self, name: str) -> Numbers:
        if name not in self._numbers:
            self._numbers[name] = read_numbers(self.columns[name], self.decimal_marks, self.missing)
        return self._numbers[name]

    def steps(self, values: Vector) -> Vector:
        """Return how the values change from each of a machine's rows to its next."""
        order = np.argsort(self.machine, kind="stable")
        steps = np.diff(values[order])[np.diff(self.machine[order]) == 0]
        return steps[~np.isnan(steps)]

    def keep(self, rows: Mask | Indices, columns: dict[str, Texts] | None = None) -> None:
        """Keep only these rows, and replace the columns if new ones are given."""
        if columns is None:
            columns = {name: cells[rows] for name, cells in self.columns.items()}
        self.columns, self._numbers = columns, {}
        self.stamps, self.machine = self.stamps[rows], self.machine[rows]
        if self.time is not None:
            self.time = self.time[rows]


def read_sheet(
    path: Path, data: Data, encoding: str | None, size: Size, needed: Sequence[str]
) -> Sheet:
    """Read a file. Its header is recognised by one of the `needed` columns, if there are any."""
    if data.columns:
        table = _without_header(path, data, encoding, needed)
    else:
        table = _with_header(path, data, encoding, needed)
    table.cut_at(size.characters)
    cells, notes = _cells(table, size), []
    found = Size(len(cells), table.open_end or None)
    if len(cells):
        table.refuse_total(str(cells[-1, 0]))
    head = [any(map(_STARTS_AS_NUMBER.match, row)) for row in cells[: _MOST_UNIT_ROWS + 1].tolist()]
    unit_rows = head.index(True) if any(head) else 0
    cells = cells[unit_rows:]
    if skipped := unit_rows + sum(bool(line.strip()) for line in table.title.split("\n")):
        notes.append(f"passed over {counted(skipped, 'line')} of titles or units")

    columns: dict[str, Texts] = {}
    for place, heading in enumerate(map(tidy_name, table.header)):
        if heading in columns:
            raise NoRecording(f"{table.path}: the column {heading!r} appears twice")
        columns[heading or f"Unnamed: {place}"] = cells[:, place]
    marks = proven_marks(set(cells[:200, :200].ravel().tolist()))
    if not marks and table.delimiter == ",":
        marks = {"."}
    stamps = np.arange(1, len(cells) + 1).astype(_TEXT)
    machine = np.zeros(len(cells), int)
    return Sheet(path, columns, marks, data.missing, found, stamps, machine, notes=notes)


def _cells(table: Table, size: Size) -> Texts:
    """Return the cells as (rows, columns). NumPy's strings take a quarter of Python's memory."""
    width = len(table.header)
    rows = islice(table.cells(), None if size.from_end else size.rows)
    flat = chain.from_iterable(rows)
    parts: list[Texts] = [np.zeros(0, _TEXT)]
    while part := list(islice(flat, _CELLS_AT_ONCE)):
        parts.append(np.array(part, _TEXT))
    cells = np.concatenate(parts).reshape(-1, width)
    return cells[-size.rows :] if size.from_end and size.rows else cells


def _open(
    path: Path, data: Data, encoding: str | None, fits: Callable[[Table], bool]
) -> Table | None:
    def fits_its_delimiter(table: Table) -> bool:
        splits_decimals = table.delimiter == "," and re.search("[;\t]", "".join(table.header))
        return not splits_decimals and fits(table)

    key = "data.folder" if data.folder else "data"
    try:
        return open_table(key, str(path), encoding, fits_its_delimiter, "")
    except NoHeader:
        return None


def _is_as_wide(table: Table, width: int) -> bool:
    return all(len(row) >= width and not any(row[width:]) for row in (table.first, *table.below))


def _has_names_above_numbers(table: Table) -> bool:
    width = len(table.header)
    if not width or not _is_as_wide(table, width) or any(map(is_number, table.header)):
        return False
    looks_numeric = is_number if width == 1 else _STARTS_AS_NUMBER.match
    return not table.below or any(map(looks_numeric, table.below[-1]))


def _begins_with_numbers(table: Table) -> bool:
    return _is_as_wide(table, len(table.header)) and any(map(is_number, table.header))


def _with_header(path: Path, data: Data, encoding: str | None, needed: Sequence[str]) -> Table:
    widths_of_names = set()

    def fits(table: Table) -> bool:
        header = table.header
        if _has_names_above_numbers(table):
            widths_of_names.add(len(header))
            kinds = (TAG_HEADING, VALUE_HEADING)  # what is needed may be a tag
            if not needed or any(kind.fullmatch(plain(cell)) for kind in kinds for cell in header):
                return True
        elif len(header) in widths_of_names and any(map(is_number, header)):
            return False  # a row that happens to hold the name
        is_wide = len(header) > 1 or data.target not in needed
        return is_wide and any(places_of(name, header) for name in needed)

    if table := _open(path, data, encoding, fits):
        return table
    wanted = "names above numbers"
    if needed:
        wanted = f"the column {'data.target=' if needed[0] == data.target else ''}{needed[0]}"
    problem = f"{path}: no header with {wanted}"
    if other := _open(path, data, encoding, _has_names_above_numbers):
        guess = likeliest(needed[0], other.header)
        hint = f"; did you mean {guess!r}?" if guess else "."
        seen = listed((repr(cell[:40]) for cell in other.header), 20)
        raise NoRecording(f"{problem}{hint} The header found is {seen}")
    if other := _open(path, data, encoding, _begins_with_numbers):
        raise NoRecording(
            f"{problem}. It has {counted(len(other.header), 'column')} and no header; "
            "name them with data.columns=[a,b,…]"
        )
    raise NoRecording(problem)


def _without_header(path: Path, data: Data, encoding: str | None, needed: Sequence[str]) -> Table:
    choices = [list(data.columns)]
    if data.target not in needed:  # a file to predict may lack it
        choices.append([name for name in data.columns if name != data.target])
    for names in choices:
        if table := _open(path, data, encoding, lambda table: _is_as_wide(table, len(names))):  # noqa: B023
            table.put_below(names)
            return table
    other = _open(path, data, encoding, _begins_with_numbers)
    found = counted(len(other.header), "column") if other else "no table of that width"
    raise NoRecording(f"{path} has {found}, and data.columns names {len(data.columns)}")
