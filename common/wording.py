"""Lists and counts in messages."""

import difflib
from collections.abc import Iterable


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
