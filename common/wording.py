"""Quantities, counts, lists and hints, as people read them."""

import difflib
import math
from collections.abc import Collection, Iterable

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def si(value: float, unit: str) -> str:
    """si(1.83e-5, "J") is '18.3 µJ'."""
    value = float(f"{value:.3g}")
    power = math.floor(math.log10(abs(value)) / 3) if value and math.isfinite(value) else 0
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return f"{value / 1000**power:.3g} {_PREFIXES[power]}{unit}"


def at_most(share: float) -> str:
    """A bound is rounded up, so that it still holds."""
    return f"at most {max(math.ceil(share * 1e4), 1) / 100:.2f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c and 5 more'."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def likeliest(word: str, choices: Iterable[str], least_likeness: float = 0.6) -> str | None:
    """The choice that `word` may be a misspelling of."""
    folded = {choice.casefold(): choice for choice in choices}
    found = difflib.get_close_matches(word.casefold(), folded, 1, least_likeness)
    return folded[found[0]] if found else None


def name_hint(word: str, names: Collection[str], most: int = 8) -> str:
    """To follow the news that `word` is none of the `names`."""
    if guess := likeliest(word, names):
        return f"did you mean {guess!r}?"
    return f"the names are {listed(names, most) or 'none'}"
