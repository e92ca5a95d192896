"""Format quantities, counts, lists and spelling hints for messages."""

import difflib
import math
from collections.abc import Collection, Iterable

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def si(value: float, unit: str) -> str:
    """Format a value with an SI prefix and three digits: si(1.83e-5, "J") is '18.3 µJ'."""
    value = float(f"{value:.3g}")
    power = math.floor(math.log10(abs(value)) / 3) if value and math.isfinite(value) else 0
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return f"{value / 1000**power:.3g} {_PREFIXES[power]}{unit}"


def at_most(share: float) -> str:
    """Format an upper bound on a fraction as a percentage, rounded up so that it still holds."""
    return f"at most {max(math.ceil(share * 1e4), 1) / 100:.2f}%"


def counted(count: int, noun: str) -> str:
    """Format a count with its noun, as in '1 round' or '1,200 rounds'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join up to `most` items with commas, and count the rest, as in 'a, b, c and 5 more'."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def likeliest(word: str, choices: Iterable[str], min_similarity: float = 0.6) -> str | None:
    """Return the choice that `word` is most likely a misspelling of, or None if none is close."""
    folded = {choice.casefold(): choice for choice in choices}
    found = difflib.get_close_matches(word.casefold(), folded, 1, min_similarity)
    return folded[found[0]] if found else None


def name_hint(word: str, names: Collection[str], most: int = 8) -> str:
    """Return the hint that ends an "unknown name" message: a close match, or the valid names."""
    if guess := likeliest(word, names):
        return f"did you mean {guess!r}?"
    return f"the names are {listed(names, most) or 'none'}"
