"""A column that a file may have, under any of its headings and units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold().replace("%", " percent").replace("°", " deg "))


def plain(text: str) -> str:
    """'Gain (dB)', 'GainDb' and ' gain_db' are the same."""
    return "".join(words(text))


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    aliases: str = ""
    """Other headings, best first, as `plain` gives them. Any of the units may follow."""
    units: Mapping[str, float] = field(default_factory=dict)
    """Each unit's size in the column's own."""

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
