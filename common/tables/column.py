"""A column that a file may have, under any of its headings and units."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold().replace("%", " percent").replace("°", " deg "))


def plain(text: str) -> str:
    """'Gain (dB)', 'GainDb' and ' gain_db' are the same."""
    return "".join(words(text))


def places_of(name: str, headings: Sequence[str]) -> list[int]:
    """By the exact heading, or else apart from case and punctuation."""
    for spelt in (tidy_name, lambda text: plain(tidy_name(text)) or text):
        if places := [at for at, heading in enumerate(headings) if spelt(heading) == spelt(name)]:
            return places
    return []


def by_heading(values: Mapping[str, Any], name: str, default: Any = None) -> Any:
    """Return the value whose heading is `name`, apart from case and punctuation."""
    if name in values:
        return values[name]
    headings = list(values)
    return next((values[headings[place]] for place in places_of(name, headings)), default)


def tidy_name(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.split()))


def folded(name: str) -> str:
    """The same for names that only look a little different, such as OK, ok and Ok."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    aliases: str = ""
    """Other headings, best first, as `plain` gives them. Any of the units may follow."""
    units: Mapping[str, float] = field(default_factory=dict)
    """Each unit's size in the column's own."""
    is_coarse: bool = False
    """Nobody gives it to three decimals, so 1,500 may be thousands."""

    @cached_property
    def headings(self) -> dict[str, tuple[int, str]]:
        """The rank and the unit of every heading that means this column."""
        found = {
            alias + joint + unit: (rank, unit)
            for rank, alias in reversed(list(enumerate(self.aliases.split(), 1)))
            for joint, unit in [("", ""), *product(("", "in"), self.units)]
        }
        own = plain(self.name)
        return found | {own: (0, found.get(own, (0, ""))[1])}
