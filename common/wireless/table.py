"""Read a CSV the way people and spreadsheets save it."""

import codecs
import csv
import gzip
import io
import itertools
import logging
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from common.errors import InputError

MAX_FILE_BYTES = 50_000_000
MAX_NAME_LENGTH = 100
_TITLE_LINES = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-"})
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

log = logging.getLogger(__name__)


def read_text(key: str, path: str, encoding: str | None) -> str:
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if content.startswith(b"\x1f\x8b") and len(content) <= MAX_FILE_BYTES:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{key}={path}: cannot read it: {reason}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{key}={path}: over the limit of {MAX_FILE_BYTES // 10**6} MB unpacked")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{key}={path}: this is a workbook or an archive; save it as CSV")
    return _decode(path, content, encoding).replace("\ufeff", "").rstrip("\x1a")


def _decode(path: str, content: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        low_first = content[1:200:2].count(0) > content[0:200:2].count(0)
        encoding = "utf-16-le" if low_first else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"file_encoding={encoding}: no such encoding") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding:
            raise InputError(
                f"{path}, line {line}: not {encoding} text; set file_encoding"
            ) from None
    log.warning("%s is not UTF-8: reading it as cp1252. Set file_encoding to change that.", path)
    return _decode(path, content, "cp1252")


def _heading(cell: str) -> str:
    """'Gain (dB)' and ' gain_db' are the same column."""
    return "_".join(re.findall(r"[^\W_]+", cell.casefold()))


class Table:
    """The rows below a header, one at a time; errors name the file and the current line."""

    def __init__(
        self, path: str, text: str, required: Sequence[str], optional: Sequence[str] = ()
    ) -> None:
        self.path, self.line = path, 0
        self._lines = io.StringIO(text, newline=None)
        self._delimiter, self._header = self._find_header(required)
        self._columns = {}
        for column in (*required, *optional):
            if self._header.count(column) > 1:
                raise self.error(f"the column {column} appears twice")
            if column in self._header:
                self._columns[column] = self._header.index(column)
        self.ignored = [name for name in self._header if name and name not in self._columns]
        self._decimal_marks: set[str] = set()
        self._doubtful: dict[str, InputError] = {}
        self._names: dict[str, str] = {}
        self._spellings: dict[str, str] = {}

    def _find_header(self, required: Sequence[str]) -> tuple[str, list[str]]:
        for text in itertools.islice(self._lines, _TITLE_LINES):
            self.line += 1
            for delimiter in ",;\t|":
                cells = csv.reader([text[:10_000]], delimiter=delimiter, skipinitialspace=True)
                header = [_heading(cell) for cell in next(cells, [])]
                if set(required) <= set(header):
                    while not header[-1]:
                        header.pop()
                    return delimiter, header
        self.line = 1
        raise self.error(f"no header with the columns {','.join(required)}")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def __iter__(self) -> Iterator[dict[str, str]]:
        start, width = self.line, len(self._header)
        reader = csv.reader(self._lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                self.line = start + reader.line_num
                cells = [cell.strip() for cell in cells] + [""] * (width - len(cells))
                if any(cells[width:]):
                    raise self.error("more cells than the header has (unquoted decimal commas?)")
                if any(cells):
                    yield {column: cells[index] for column, index in self._columns.items()}
        except csv.Error as error:
            raise self.error(f"unreadable row: {error}") from None
        for mark, doubt in self._doubtful.items():
            if self._decimal_marks - {mark}:
                raise doubt

    def number(self, row: dict[str, str], column: str) -> float:
        text = row[column].translate(_SIGNS)
        if not _NUMBER.fullmatch(text) or not abs(value := float(text.replace(",", "."))) < 1e15:
            raise self.error(f"{column} is {row[column][:40]!r}, which is not a finite number")
        mark = "," if "," in text else "." if "." in text else None
        if mark and _MAYBE_THOUSANDS.fullmatch(text):
            if mark not in self._doubtful:
                self._doubtful[mark] = self.error(
                    f"{column} is {text}, but other numbers use another decimal mark; "
                    "remove thousands separators"
                )
        elif mark:
            self._decimal_marks.add(mark)
        return value

    def name(self, row: dict[str, str], column: str) -> str:
        cell = row[column]
        if cell not in self._names:
            name = unicodedata.normalize("NFC", " ".join(cell.split()))
            if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
                raise self.error(f"{column} must be 1 to {MAX_NAME_LENGTH} printable characters")
            likeness = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
            if likeness in ("total", "grand total", "sum"):
                raise self.error(f"{name!r} looks like a spreadsheet's total; remove or rename it")
            other = self._spellings.setdefault(likeness, name)
            if other != name:
                raise self.error(
                    f"{name!r} and {other!r} look alike; if they are one node, spell it one way"
                )
            self._names[cell] = name
        return self._names[cell]
