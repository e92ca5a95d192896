"""Writing files safely: whole or not at all, and with users' text kept as text."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from common.errors import InputError

Row = dict[str, Any]
# Spreadsheets run a cell that starts with one of these. The quote is here to keep it reversible.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_LOCK_TIMEOUT_S = 15


@contextmanager
def locked(folder: Path, holder: str) -> Iterator[None]:
    """The system releases the lock if its holder dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / ".lock", timeout=_LOCK_TIMEOUT_S)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is in use by {holder} that is still going") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def utf8(text: str) -> bytes:
    """A path may hold bytes that the locale could not decode."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace").encode()


def _cell(value: object) -> object:
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return "'" + value
    return int(value) if isinstance(value, bool) else value


def csv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, Any]], header: bool) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return utf8(text.getvalue())


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_atomically(path, csv_bytes(columns_of(rows), rows, header=True))


def append_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> int:
    """Under the file's own header. Returns its new size."""
    with path.open("r+b") as file:
        columns = file.readline().decode().strip().split(",")
        file.seek(0, os.SEEK_END)
        file.write(csv_bytes(columns, rows, header=False))
        file.flush()
        os.fsync(file.fileno())
        return file.tell()


def read_up_to(path: Path, start: int, size: int | None) -> bytes:
    """Of a file that is being appended to: up to its checkpointed size, or else its first line."""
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
    """Read back what `csv_bytes` wrote. Other columns are numbers, or None where empty."""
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
