"""Read a cell as a number with a unit, and know the ways in which a cell says that it has none."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

NO_LABEL = frozenset(("", "nan", "na", "n/a", "null"))
"""These cells, in any case, give no class or category. But "none" and "-" may be classes."""
NO_VALUE = NO_LABEL | {"none", "#n/a", "-", "–", "—"}
"""These cells, in any case, give no number."""
FAULT_TEXT = re.compile(
    r"#.*[!?]|#nv|\?+|[+-]?inf|bad.*|err.*|.*timeout|.*fail(ed)?|no ?data|invalid|missing"
)
"""A logger or a spreadsheet writes such a text in place of a reading that failed."""

SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-"})
MAYBE_THOUSANDS = re.compile(r"[+-]?([1-9]\d{0,2})([.,])\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’\s]\d{3})+(,\d*)?"),
}
"""These match a number with thousands separators, for each decimal mark."""
_QUANTITY = re.compile(r"([+-]?[\d.,'’\s]*\d[.,]?(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)
_UNIT = re.compile(r"((?:[^\W\d_]|[°%‰]).{0,9})?")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")
_OTHER_MARK = {".": ",", ",": "."}


def split_quantity(cell: str) -> tuple[str, str]:
    """Split a cell such as "1,5 kW" into its digits and the rest. Both are empty without digits."""
    found = _QUANTITY.fullmatch(cell.translate(SIGNS))
    return (found[1], found[2]) if found else ("", "")


def parse_digits(digits: str, decimal_mark: str | None = None) -> float:
    """Return the number, or NaN. Thousands separators are read only with a `decimal_mark`."""
    if decimal_mark and _GROUPED[decimal_mark].fullmatch(digits):
        digits = re.sub(rf"[^\d{decimal_mark}+-]", "", digits)
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    """Say whether the cell is a number without a unit or thousands separators."""
    digits, unit = split_quantity(cell)
    return not unit and not math.isnan(parse_digits(digits))


def proven_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that the texts show beyond doubt."""
    marks = set()
    for digits in _digits(texts):
        if MAYBE_THOUSANDS.fullmatch(digits):
            continue
        if decimal := _DECIMAL.fullmatch(digits):
            marks.add(decimal[1])
        elif "." in digits or "," in digits:
            marks |= {mark for mark, form in _GROUPED.items() if form.fullmatch(digits)}
    return marks


def _digits(texts: Iterable[str]) -> list[str]:
    return [
        digits for digits, unit in map(split_quantity, texts) if digits and _UNIT.fullmatch(unit)
    ]


def likely_decimal_mark(texts: Sequence[str], marks: Collection[str]) -> tuple[str, str]:
    """Return a column's decimal mark, and a note if 1,052 could be read in two ways.

    `marks` are those that its file has proven.
    """
    own = proven_marks(texts)
    if own:
        return ("," if own == {","} else "."), ""
    digits = _digits(texts)
    doubtful = next(filter(None, map(MAYBE_THOUSANDS.fullmatch, digits)), None)
    if doubtful is None:
        return ".", ""
    mark = doubtful[2]
    beside_hundreds = len(doubtful[1]) < 3 and any(re.fullmatch(r"\d{3}", each) for each in digits)
    if mark == "." and "." in marks:
        return ".", ""
    if beside_hundreds or (marks and mark not in marks):
        return _OTHER_MARK[mark], f"is read with thousands separators, as in {doubtful[0]!r}"
    if mark == "," and not marks:
        return ",", f"is read with decimal commas, not thousands separators, as in {doubtful[0]!r}"
    return mark, ""


def parse_reading(text: str, mark: str) -> tuple[float, str]:
    """Return a sensor's reading, or NaN, and its unit. `mark` is the decimal mark."""
    if "_" not in text and _OTHER_MARK[mark] not in text:
        with suppress(ValueError):  # most cells need no more, and this is much faster
            return float(text.replace(",", ".")), ""
    digits, unit = split_quantity(text)
    value = parse_digits(digits, mark) if _UNIT.fullmatch(unit) else math.nan
    return value, "" if math.isnan(value) else unit
