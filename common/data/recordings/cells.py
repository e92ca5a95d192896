"""Read a column of cells as numbers, with its switches, its unit and its missing readings."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from common.arrays import Indices, Vector
from common.data.recordings import SWITCHES, Texts
from common.data.samples import FEW_CLASSES
from common.tables.numbers import FAULT_TEXT, NO_VALUE, likely_decimal_mark, parse_reading

_LOOKED_AT = 2000
_LARGEST = 1e30  # float32 must hold it
_USUAL_CODES = (-200, -99, -999, -9999, -99999, -32768, 9999, 99999, 999999, 32767, 65535)


@dataclass(frozen=True)
class Numbers:
    """Holds a column as numbers, and what could not be read."""

    values: Vector
    unit: str
    unread: Counter[str]
    """This is the number of cells that have no value, by their text."""
    words: frozenset[str]
    """These are the unread texts that are no known way to say that a reading is missing."""
    distinct: int
    """This is the number of different values that were written in digits."""
    is_numeric: bool
    """This is false if the column holds names, or nothing."""
    doubt: str

    @property
    def are_whole(self) -> bool:
        return not (self.values[~np.isnan(self.values)] % 1).any()


def factorized(cells: Texts) -> tuple[Indices, list[str]]:
    """Return each cell's place among the distinct texts, and those texts."""
    codes, texts = pd.factorize(cells.astype(object))
    return codes, texts.tolist()


def read_numbers(cells: Texts, decimal_marks: Collection[str], missing: Sequence[str]) -> Numbers:
    """Read a column. `decimal_marks` are those of its file, and `missing` is `data.missing`."""
    codes, texts = factorized(cells)
    counts = np.bincount(codes, minlength=len(texts))
    mark, doubt = likely_decimal_mark(texts[:_LOOKED_AT], decimal_marks)
    values, units = np.empty(len(texts)), dict[int, str]()
    for place, text in enumerate(texts):
        values[place], unit = parse_reading(text, mark)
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

    is_code = np.isin(values, [parse_reading(code, ".")[0] for code in missing])
    values[is_code] = np.nan
    distinct, in_digits = len(np.unique(values[~np.isnan(values)])), counts[~np.isnan(values)].sum()
    unread, words = Counter[str](), set()
    for place in np.flatnonzero(np.isnan(values)).tolist():
        text, folded = texts[place], texts[place].casefold()
        if folded in SWITCHES and text not in missing:
            values[place] = SWITCHES[folded]
            continue
        unread[text] = int(counts[place])
        is_known = is_code[place] or text in missing or folded in NO_VALUE
        if not (is_known or FAULT_TEXT.fullmatch(folded)):
            words.add(text)

    is_numeric = not np.isnan(values).all()
    if words:
        outnumber = in_digits >= sum(unread[word] for word in words) or distinct > 3 * len(words)
        is_numeric = bool(outnumber) and not are_labels
    return Numbers(values[codes], unit, unread, frozenset(words), distinct, is_numeric, doubt)


def likely_codes(values: Vector) -> list[float]:
    """Return the extremes that lie so far from all other readings that they may mean "none"."""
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
