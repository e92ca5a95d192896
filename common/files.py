"""Lock folders, write files atomically, and read and write the CSV files of a run."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from common.errors import InputError

Row = dict[str, Any]
# A spreadsheet runs a cell that starts with one of these. Listing ' keeps the escape reversible.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_LOCK_TIMEOUT_S = 15


@contextmanager
def writing_to(place: str | Path) -> Iterator[None]:
    """Turn an OSError inside the block into an InputError that names `place`, as in "out=runs"."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: cannot write there: {error.strerror}") from None


@contextmanager
def locked(folder: Path, holder: str) -> Iterator[None]:
    """Hold a folder's lock inside the block. The system releases it if the process dies.

    `holder` names who else might have the lock, as in "a run", for the error message.
    """
    from filelock import FileLock, Timeout

    with writing_to(folder):
        try:
            held = FileLock(folder / ".lock").acquire(_LOCK_TIMEOUT_S)
        except Timeout:
            raise InputError(f"{folder} is in use by {holder} that is still going") from None
    with held:
        yield


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that a reader, even after a crash, sees all of it or none."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def utf8(text: str) -> bytes:
    """Encode text as UTF-8, escaping any bytes of a path that the locale could not decode."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace").encode()


def _cell(value: object) -> object:
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return "'" + value
    return int(value) if isinstance(value, bool) else value


def csv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, Any]], header: bool) -> bytes:
    """Format rows as CSV, escaping text that a spreadsheet would run as a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return utf8(text.getvalue())


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return every key that the rows have, in order of first appearance."""
    return list(dict.fromkeys(column for row in rows for column in row))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows atomically as a CSV file, with a column for every key that they have."""
    write_atomically(path, csv_bytes(columns_of(rows), rows, header=True))


def append_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> int:
    """Append rows in the order of the file's own header, and return its new size in bytes."""
    with path.open("r+b") as file:
        columns = file.readline().decode().strip().split(",")
        file.seek(0, os.SEEK_END)
        file.write(csv_bytes(columns, rows, header=False))
        file.flush()
        os.fsync(file.fileno())
        return file.tell()


def read_up_to(path: Path, start: int, size: int | None) -> bytes:
    """Read a growing file from byte `start` up to `size`, its size at the last checkpoint.

    Without a `size`, only the header line counts.
    """
    try:
        with path.open("rb") as file:
            size = size or len(file.readline())
            file.seek(start)
            content = file.read(max(size - start, 0))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if start + len(content) < (size or 1):
        raise InputError(f"{path} is shorter than when it was checkpointed")
    return content


def parse_csv(content: bytes, text_columns: Sequence[str] = ()) -> list[Row]:
    """Parse what `csv_bytes` wrote. Cells outside `text_columns` are numbers, or None if empty."""
    return [
        {
            column: cell.removeprefix("'") if column in text_columns else _number(cell)
            for column, cell in row.items()
        }
        for row in csv.DictReader(io.StringIO(content.decode(), newline=""))
    ]


def _number(cell: str) -> float | None:
    if not cell:
        return None
    return int(cell) if cell.isdigit() else float(cell)
