"""Match a column under any of its headings and units."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any


def words(text: str) -> list[str]:
    """Split a heading into words in lower case, with % and ° spelt out."""
    return re.findall(r"[^\W_]+", text.casefold().replace("%", " percent").replace("°", " deg "))


def plain(text: str) -> str:
    """Reduce a heading so that 'Gain (dB)', 'GainDb' and ' gain_db' are the same."""
    return "".join(words(text))


def places_of(name: str, headings: Sequence[str]) -> list[int]:
    """Return where a name is among the headings: exactly, or else apart from case and marks."""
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
    """Return a name with single spaces, in Unicode's composed form."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def folded(name: str) -> str:
    """Reduce a name so that those which only look different, such as OK and ok, are the same."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


@dataclass(frozen=True, eq=False)
class Column:
    """Describes a column that a file may have, with its other headings and its units."""

    name: str
    aliases: str = ""
    """These are other headings, best first, as `plain` gives them. Any unit may follow one."""
    units: Mapping[str, float] = field(default_factory=dict)
    """This gives the size of each unit in the column's own unit."""
    is_coarse: bool = False
    """Nobody gives it to three decimals, so 1,500 may be thousands."""
    is_named_by_unit: bool = False
    """A unit alone, such as bits_per_second, is a heading of this column too."""

    @cached_property
    def headings(self) -> dict[str, tuple[int, str]]:
        """Return the rank and the unit of every heading that means this column."""
        found = {
            alias + joint + unit: (rank, unit)
            for rank, alias in reversed(list(enumerate(self.aliases.split(), 1)))
            for joint, unit in [("", ""), *product(("", "in"), self.units)]
        }
        if self.is_named_by_unit:
            found |= {unit: (len(found), unit) for unit in self.units}
        own = plain(self.name)
        return found | {own: (0, found.get(own, (0, ""))[1])}
