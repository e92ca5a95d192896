"""Read a table's rows, numbers and names, as people, loggers and spreadsheets write them."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from common.errors import InputError, log
from common.tables.column import Column, folded, places_of, plain, tidy_name, words
from common.tables.numbers import MAYBE_THOUSANDS, parse_digits, split_quantity

MAX_NAME_LENGTH = 100
_REMEMBERED_NUMBERS = 100_000
_PIECE = 100_000
SPACES = " "


def _pieces(text: str, start: int) -> Iterator[str]:
    """Yield the text in pieces of whole lines.

    StringIO splits lines quickly, but takes four bytes for each character.
    """
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield text[start:end]
        start = end


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class Table:
    """Yields the rows below a header. Its errors name the file and the current line."""

    def __init__(
        self,
        path: str,
        text: str,
        span: tuple[int, int],
        line: int,
        delimiter: str,
        shown: Sequence[str],
    ) -> None:
        """Read the header, which `span` and `line` place. `shown` is its line and the next ones."""
        self.path, self.line = path, line
        self._text, self._span, self._header_line, self.delimiter = text, span, line, delimiter
        if delimiter == SPACES:  # such as "# name X (mm)"
            shown = [re.sub(r"^\s*[#%]+|(?<=\S)\s(?=[(\[])", "", shown[0]), *shown[1:]]
        rows = [[cell.strip() for cell in next(_split([each], delimiter))] for each in shown]
        self.first, self.below = rows[0], rows[1:]
        self.header = list(self.first)
        while self.header and not self.header[-1]:
            self.header.pop()
        self._plain = [plain(cell) for cell in self.header]
        self._places: dict[Column, int] = {}
        self.units: dict[Column, str] = {}
        """These are the units that the file states.

        Each is known before its column's first number.
        """
        self._decimal_marks: set[str] = set()
        self._doubtful: dict[str, tuple[InputError, bool]] = {}
        self._numbers: dict[tuple[str, Column], float] = {}
        self._names: dict[str, str] = {}
        self._spellings: dict[str, str] = {}

    @property
    def title(self) -> str:
        """Return the text that stands above the header."""
        return self._text[: self._span[0]]

    @property
    def open_end(self) -> int:
        """The text's length if its last line has no end, and so may be half written; else 0."""
        return 0 if self._text.endswith("\n") else len(self._text)

    def put_below(self, header: Sequence[str]) -> None:
        """Set the header, and make the line that was taken for it the first row."""
        self.header, self._span = list(header), (self._span[0], self._span[0])
        self._header_line -= 1

    def cut_at(self, length: int | None) -> None:
        self._text = self._text[:length]

    @property
    def likeness(self) -> tuple[bool, bool]:
        """Return how much the line looks like a header: of several cells, and as wide
        as the rows.
        """
        several = len(self.header) > 1 and not self.header[0].startswith("{")
        return several, several and all(len(row) == len(self.header) for row in self.below)

    def has(self, *columns: Column) -> bool:
        """Say whether any of these columns is in the header."""
        # Split at spaces, a title such as "RSSI from TX to RX" has the right words too.
        if self.delimiter == SPACES and not any(len(r) == len(self.header) for r in self.below):
            return False
        return any(heading in column.headings for column in columns for heading in self._plain)

    def assign(self, headings: Mapping[Any, str], columns: Mapping[str, Sequence[Column]]) -> bool:
        """Take each heading for the first of its key's columns, and no other heading for any.

        False if the header lacks one.
        """
        places = {key: places_of(heading, self.header) for key, heading in headings.items()}
        if not all(places.values()):
            return False
        taken = {
            heading for key in places for column in columns[key] for heading in column.headings
        }
        self._plain = ["" if heading in taken else heading for heading in self._plain]
        for key, (place, *_) in places.items():
            column, parts = columns[key][0], words(self.header[place])
            first = 0 if column.is_named_by_unit else 1
            endings = ("".join(parts[at:]) for at in range(first, len(parts)))
            unit = next((ending for ending in endings if ending in column.units), "")
            self._plain[place] = next(h for h, (_, own) in column.headings.items() if own == unit)
        return True

    def take(self, *columns: Column) -> list[Column]:
        """Return the columns that the header has, and include their cells in each row."""
        for column in columns:
            known = column.headings
            found = sorted((known[h][0], at) for at, h in enumerate(self._plain) if h in known)
            if len(found) > 1 and found[0][0] == found[1][0]:
                raise self.error(f"the column {column.name} appears twice")
            if found:
                self._places[column] = found[0][1]
                if unit := known[self._plain[found[0][1]]][1]:
                    self.units[column] = unit
        return [column for column in columns if column in self._places]

    def heading(self, column: Column) -> str:
        return self.header[self._places[column]] if column in self._places else column.name

    def warn_of_ignored(self, used: Iterable[Column] | None = None) -> None:
        places = {self._places[column] for column in used or self._places}
        if ignored := [cell for at, cell in enumerate(self.header) if cell and at not in places]:
            log.warning("%s: ignoring the columns %s.", self.path, ", ".join(ignored)[:300])

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def cells(self, width: int | None = None) -> Iterator[list[str]]:
        """Yield each row with `width` cells, less empty rows, comments and repeated headers."""
        width = width or len(self.header)
        spaced = self.delimiter == SPACES
        lines = itertools.chain.from_iterable(map(io.StringIO, _pieces(self._text, self._span[1])))
        reader = _split(lines, self.delimiter)
        try:
            for cells in reader:
                self.line = self._header_line + reader.line_num  # type: ignore[attr-defined]
                cells = list(map(str.strip, cells))
                if not any(cells) or cells == self.header:
                    continue
                if cells[0][:1] == "#" and (len(cells) == 1 or (spaced and cells[0] == "#")):
                    continue
                if len(cells) != width:
                    if spaced:  # nothing shows which cell is missing, or was split
                        cells = self._units_aligned(cells, width)
                    elif any(cells[width:]):
                        raise self.error(
                            "more cells than the header has (unquoted decimal commas?)"
                        )
                    cells = cells[:width] + [""] * (width - len(cells))
                yield cells
        except csv.Error as error:
            raise self.error(f"unreadable row: {error}") from None
        for mark, (doubt, needs_proof) in self._doubtful.items():
            if self._decimal_marks - {mark} or (needs_proof and not self._decimal_marks):
                raise doubt

    def _units_aligned(self, cells: list[str], width: int) -> list[str]:
        """Align a short row between spaces, which can only be the columns' units."""
        places = sorted((at, column) for column, at in self._places.items() if column.units)
        if len(places) != len(cells) or not all(
            plain(cell) in column.units for cell, (_, column) in zip(cells, places, strict=True)
        ):
            raise self.error(
                f"{len(cells)} cells between spaces where {width} are wanted; "
                'put "quotes" around a cell that has spaces or is empty'
            )
        by_place = {at: cell for cell, (at, _) in zip(cells, places, strict=True)}
        return [by_place.get(at, "") for at in range(width)]

    def __iter__(self) -> Iterator[dict[Column, str]]:
        places = list(self._places.items())
        rows = ({column: cells[at] for column, at in places} for cells in self.cells())
        for row in itertools.islice(rows, 1):
            if not self._take_units(row):
                yield row
        yield from rows

    def _take_units(self, row: dict[Column, str]) -> bool:
        """Take the columns' units from this row, and say whether it gave any."""
        units = {column: plain(cell) for column, cell in row.items() if column.units}
        stated = {column: unit for column, unit in units.items() if unit in column.units}
        if not stated or any(split_quantity(row[column])[0] for column in units):
            return False
        for column, unit in units.items():
            if unit and column not in stated and len(set(column.units.values())) > 2:
                raise self.error(f"{self.heading(column)} is in {row[column]!r}, an unknown unit")
        for column, unit in stated.items():
            self._size(column, unit)
        self.units |= stated
        return True

    def _size(self, column: Column, unit: str) -> float:
        stated = self.units.get(column, "")
        size = column.units.get(unit or stated, 1)
        if unit and stated and abs(size) != abs(column.units[stated]):
            raise self.error(f"{self.heading(column)} is given both in {stated} and in {unit}")
        return size

    def number(self, cell: str, column: Column) -> float:
        """Return a cell's number in the column's own unit. The cell may state another."""
        if (cell, column) in self._numbers:
            return self._numbers[cell, column]
        text, rest = split_quantity(cell)
        value, unit = parse_digits(text), plain(rest)
        if not abs(value) < 1e15 or (rest and unit not in column.units):
            raise self._no_number(cell, column)
        size = self._size(column, unit)
        for mark in {",", "."} & set(text):
            if not MAYBE_THOUSANDS.fullmatch(text):
                self._decimal_marks.add(mark)
            elif mark not in self._doubtful:
                # Nobody gives a position to the micrometre.
                coarse = column.is_coarse or abs(size) <= 1e-3
                why = (
                    "that may be thousands" if coarse else "other numbers use another decimal mark"
                )
                advice = f"{self.heading(column)} is {text!r}, but {why}; "
                advice += "remove thousands separators"
                self._doubtful[mark] = self.error(advice), coarse
        if len(self._numbers) < _REMEMBERED_NUMBERS:
            self._numbers[cell, column] = value * size
        return value * size

    def _no_number(self, cell: str, column: Column) -> InputError:
        if not cell:
            return self.error(f"{self.heading(column)} is empty; fill it in, or remove the row")
        message = f"{self.heading(column)} is {cell[:40]!r}, which is not a finite number"
        if re.search(r"\d[.,'\s]\d{3}\b", cell):
            message += "; remove thousands separators"
        return self.error(message)

    def refuse_total(self, cell: str) -> None:
        if cell.casefold() in ("total", "grand total", "sum"):
            raise self.error(f"{cell!r} looks like a spreadsheet's total; remove or rename it")

    def name(self, cell: str, column: Column) -> str:
        if cell not in self._names:
            name = tidy_name(cell)
            if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
                heading = self.heading(column)
                raise self.error(f"{heading} must be 1 to {MAX_NAME_LENGTH} printable characters")
            self.refuse_total(name.rstrip("."))
            other = self._spellings.setdefault(folded(name), name)
            if other != name:
                raise self.error(
                    f"{name!r} and {other!r} look alike; if they are one, spell it one way"
                )
            self._names[cell] = name
        return self._names[cell]
