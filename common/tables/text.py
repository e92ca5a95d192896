"""Read a user's file as text: in any encoding, gzipped or not, or as a workbook's sheets."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common.errors import InputError, log

CellText = Callable[[Any], str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SHEET_ROWS = 2**20  # the format's own limit
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number's format, such a % is only shown
_FIXED_FORMAT = re.compile(r"(0{1,20})(?:\.(0{1,20}))?")


def read_sheets(
    key: str, path: str, encoding: str | None, most_bytes: int, cell_text: CellText
) -> dict[str, str]:
    """Return each sheet's text, by the name that messages give it. A text file is one sheet."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(most_bytes + 1)
        if content.startswith(b"\x1f\x8b") and len(content) <= most_bytes:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{key}={path}: cannot read it: {reason}") from None
    too_large = InputError(f"{key}={path}: over the limit of {most_bytes // 10**6} MB unpacked")
    if len(content) > most_bytes:
        raise too_large
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        try:
            return _workbook(path, content, most_bytes, too_large, cell_text)
        except InputError:
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise InputError(
                f"{key}={path}: not a readable .xlsx workbook ({str(error)[:100]}); "
                "save it as .xlsx without a password, or as CSV"
            ) from None
    text = _decode(path, content, encoding).replace("\ufeff", "").rstrip("\x1a")
    return {path: text.replace("\r\n", "\n").replace("\r", "\n")}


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


def _workbook(
    path: str, content: bytes, room: int, too_large: InputError, cell_text: CellText
) -> dict[str, str]:
    """Return each visible sheet as CSV, with a line for each row."""
    import openpyxl

    # zipfile never unpacks more than a member declares.
    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > room:
        raise too_large
    sheets = {}
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                text = _sheet_text(sheet, room, too_large, cell_text)
                sheets[f"{path}, sheet {sheet.title!r}"] = text
                room -= len(text)
    return sheets


def _sheet_text(sheet: Any, room: int, too_large: InputError, cell_text: CellText) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    sheet.reset_dimensions()  # the declared size may be far too large, or too small
    for number, row in enumerate(sheet.iter_rows()):
        cells = [cell_text(cell) if cell.value is not None else "" for cell in row]
        # A few bytes of a workbook can repeat a long text, or span thousands of columns.
        room -= sum(map(len, cells)) + 10 * cells.count("") + 1
        if room < 0 or number > _SHEET_ROWS:
            raise too_large
        writer.writerow(cells)
    return text.getvalue()


def text_as_shown(cell: Any) -> str:
    """Return a workbook's cell as text, with its percent sign if the sheet shows one."""
    if type(cell.value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format):
        return f"{100 * cell.value:.12g}%"
    return text_as_stored(cell)


def text_as_stored(cell: Any) -> str:
    """Return a cell's value as text, with the zeros that it shows: 2.10 or 007 may be a name."""
    value = cell.value
    fixed = _FIXED_FORMAT.fullmatch(cell.number_format) if type(value) in (int, float) else None
    if fixed:
        shown = f"{value:0{len(fixed[0])}.{len(fixed[2] or '')}f}"
        if float(shown) == value:
            return shown
    return " ".join(str(value).split())
