"""Read a cell as a number with a unit, and know the ways in which a cell says that it has none."""

import math
import re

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
GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’\s]\d{3})+(,\d*)?"),
}
"""These match a number with thousands separators, for each decimal mark."""
_QUANTITY = re.compile(r"([+-]?[\d.,'’\s]*\d[.,]?(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)


def split_quantity(cell: str) -> tuple[str, str]:
    """Split a cell such as "1,5 kW" into its digits and the rest. Both are empty without digits."""
    found = _QUANTITY.fullmatch(cell.translate(SIGNS))
    return (found[1], found[2]) if found else ("", "")


def parse_digits(digits: str, decimal_mark: str | None = None) -> float:
    """Return the number, or NaN. Thousands separators are read only with a `decimal_mark`."""
    if decimal_mark and GROUPED[decimal_mark].fullmatch(digits):
        digits = re.sub(rf"[^\d{decimal_mark}+-]", "", digits)
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    """Say whether the cell is a number without a unit or thousands separators."""
    digits, unit = split_quantity(cell)
    return not unit and not math.isnan(parse_digits(digits))
