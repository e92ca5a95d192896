"""A column's cells as numbers: switches, units, separators, and what stands for no reading."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from common.arrays import Indices, Vector
from common.data.recordings import SWITCHES, Texts
from common.data.samples import FEW_CLASSES
from common.tables.numbers import (
    FAULT_TEXT,
    GROUPED,
    MAYBE_THOUSANDS,
    NO_VALUE,
    parse_digits,
    split_quantity,
)

_UNIT = re.compile(r"((?:[^\W\d_]|[°%‰]).{0,9})?")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")
_OTHER_MARK = {".": ",", ",": "."}
_LOOKED_AT = 2000
_LARGEST = 1e30  # float32 must hold it
_USUAL_CODES = (-200, -99, -999, -9999, -99999, -32768, 9999, 99999, 999999, 32767, 65535)


@dataclass(frozen=True)
class Notation:
    decimal_marks: frozenset[str]
    """Those that the file shows beyond doubt."""
    missing: tuple[str, ...]
    """`data.missing`."""


@dataclass(frozen=True)
class Numbers:
    values: Vector
    unit: str
    unread: Counter[str]
    """The cells that have no value, by their text."""
    words: frozenset[str]
    """Those of the texts that are no known way to say that a reading is missing."""
    distinct: int
    """Of the values that were written in digits."""
    is_numeric: bool
    """Else the column holds names, or nothing."""
    doubt: str

    @property
    def are_whole(self) -> bool:
        return not (self.values[~np.isnan(self.values)] % 1).any()


def factorized(cells: Texts) -> tuple[Indices, list[str]]:
    """For each cell its place among the distinct texts, and those."""
    codes, texts = pd.factorize(cells.astype(object))
    return codes, texts.tolist()


def proven_marks(texts: Iterable[str]) -> set[str]:
    marks = set()
    for digits in _digits(texts):
        if MAYBE_THOUSANDS.fullmatch(digits):
            continue
        if decimal := _DECIMAL.fullmatch(digits):
            marks.add(decimal[1])
        elif "." in digits or "," in digits:
            marks |= {mark for mark, form in GROUPED.items() if form.fullmatch(digits)}
    return marks


def _digits(texts: Iterable[str]) -> list[str]:
    return [
        digits for digits, unit in map(split_quantity, texts) if digits and _UNIT.fullmatch(unit)
    ]


def _decimal_mark(texts: Sequence[str], notation: Notation) -> tuple[str, str]:
    """And a note, where 1,052 could be read in two ways."""
    if own := proven_marks(texts):
        return ("," if own == {","} else "."), ""
    digits = _digits(texts)
    doubtful = next(filter(None, map(MAYBE_THOUSANDS.fullmatch, digits)), None)
    if doubtful is None:
        return ".", ""
    mark, marks = doubtful[2], notation.decimal_marks
    beside_hundreds = len(doubtful[1]) < 3 and any(re.fullmatch(r"\d{3}", each) for each in digits)
    if mark == "." and "." in marks:
        return ".", ""
    if beside_hundreds or (marks and mark not in marks):
        return _OTHER_MARK[mark], f"is read with thousands separators, as in {doubtful[0]!r}"
    if mark == "," and not marks:
        return ",", f"is read with decimal commas, not thousands separators, as in {doubtful[0]!r}"
    return mark, ""


def _quantity(text: str, mark: str) -> tuple[float, str]:
    """The value, or NaN, and the unit."""
    if "_" not in text and _OTHER_MARK[mark] not in text:
        with suppress(ValueError):  # most cells need no more, and this is much faster
            return float(text.replace(",", ".")), ""
    digits, unit = split_quantity(text)
    value = parse_digits(digits, mark) if _UNIT.fullmatch(unit) else math.nan
    return value, "" if math.isnan(value) else unit


def read_numbers(cells: Texts, notation: Notation) -> Numbers:
    codes, texts = factorized(cells)
    counts = np.bincount(codes, minlength=len(texts))
    mark, doubt = _decimal_mark(texts[:_LOOKED_AT], notation)
    values, units = np.empty(len(texts)), dict[int, str]()
    for place, text in enumerate(texts):
        values[place], unit = _quantity(text, mark)
        if unit:
            units[place] = unit
    values[~(np.abs(values) < _LARGEST)] = np.nan

    by_unit = Counter({"": int(counts[~np.isnan(values)].sum() - counts[list(units)].sum())})
    for place, unit in units.items():
        by_unit[unit] += int(counts[place])
    ((unit, _),) = by_unit.most_common(1)
    values[[place for place, own in units.items() if own != unit]] = np.nan
    are_few = len(texts) <= min(FEW_CLASSES, len(cells) / 2)
    are_labels = are_few and len(set(units.values())) > 1  # such as 1A and 1B

    is_code = np.isin(values, [_quantity(code, ".")[0] for code in notation.missing])
    values[is_code] = np.nan
    distinct, in_digits = len(np.unique(values[~np.isnan(values)])), counts[~np.isnan(values)].sum()
    unread, words = Counter[str](), set()
    for place in np.flatnonzero(np.isnan(values)).tolist():
        text, folded = texts[place], texts[place].casefold()
        if folded in SWITCHES and text not in notation.missing:
            values[place] = SWITCHES[folded]
            continue
        unread[text] = int(counts[place])
        is_known = is_code[place] or text in notation.missing or folded in NO_VALUE
        if not (is_known or FAULT_TEXT.fullmatch(folded)):
            words.add(text)

    is_numeric = not np.isnan(values).all()
    if words:
        outnumber = in_digits >= sum(unread[word] for word in words) or distinct > 3 * len(words)
        is_numeric = bool(outnumber) and not are_labels
    return Numbers(values[codes], unit, unread, frozenset(words), distinct, is_numeric, doubt)


def likely_codes(values: Vector) -> list[float]:
    """Extremes that stand so far from all other readings that they may mean "none"."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_usual = np.isin(levels, _USUAL_CODES)
    is_suspect = is_usual.copy()
    for end in (0, -1) if len(levels) else ():
        is_suspect[end] |= counts[end] >= 3 and abs(levels[end]) >= 99 and not levels[end] % 1
    rest = levels[~is_suspect]
    if len(rest) < 3:
        return []
    distance = np.maximum(rest[0] - levels, levels - rest[-1])
    is_far = distance > np.where(is_usual, 0.25, 5) * (rest[-1] - rest[0])
    return [float(level) for level in levels[is_suspect & is_far]]
