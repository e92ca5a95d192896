"""Find a file's table: its sheet, its header line and its delimiter."""

import itertools
import re
from collections.abc import Callable, Iterator

from common.errors import InputError, log
from common.tables.table import SPACES, Table
from common.tables.text import CellText, read_sheets, text_as_shown
from common.wording import listed

MAX_FILE_BYTES = 50_000_000
_TITLE_LINES = 50
_LONGEST_HEADER = 100_000
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


class NoHeader(InputError):
    """No line of the file fits as the header."""


def open_table(
    key: str,
    path: str,
    encoding: str | None,
    fits: Callable[[Table], object],
    wanted: str,
    cell_text: CellText = text_as_shown,
) -> Table:
    """Return the table below the first header that `fits`. `wanted` says in words which would."""
    found, likeliest = [], None
    for label, text in read_sheets(key, path, encoding, MAX_FILE_BYTES, cell_text).items():
        for table in _guesses(label, text):
            if fits(table):
                found.append(table)
                break
            if likeliest is None or table.likeness > likeliest.likeness:
                likeliest = table
    if not found:
        if likeliest is None:
            raise NoHeader(f"{path}, line 1: no header, and nothing else; wanted are {wanted}")
        seen = listed((repr(cell[:40]) for cell in likeliest.header), 20)
        raise NoHeader(likeliest.error(f"no header with {wanted}. The header found is {seen}"))
    for other in found[1:]:
        log.warning("Reading %s, and ignoring %s.", found[0].path, other.path)
    return found[0]


def _guesses(path: str, text: str) -> Iterator[Table]:
    """Yield a table for each early line as the header. Spaces come last, as they split titles."""
    lines = list(itertools.islice(_LINE.finditer(text), 2 * _TITLE_LINES))
    head = [text[line.start() : min(line.end(), line.start() + _LONGEST_HEADER)] for line in lines]
    filled = [index for index, line in enumerate(head) if line.strip(" ,;\t|\n")]
    for delimiters in (",;\t|", SPACES):
        for place, index in enumerate(filled):
            for delimiter in delimiters if index < _TITLE_LINES else ():
                shown = [head[each] for each in filled[place : place + 3]]
                yield Table(path, text, lines[index].span(), index + 1, delimiter, shown)
