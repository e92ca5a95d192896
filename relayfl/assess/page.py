"""An assessment as one HTML file without scripts, to hand on or to print."""

from collections.abc import Callable, Iterator, Mapping
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from common.arrays import Vector
from common.wireless.floor import ES, Floor
from relayfl.assess import sentences
from relayfl.assess.figures import RULE
from relayfl.report.style import plan_view

_WIDTH, _MARGIN = 1000, 40
# From the least share of rounds served: a CSS class, and its words.
_GRADES = ((0.9, "good", "90% or more"), (0.5, "fair", "50% to 90%"), (0, "poor", "under 50%"))
_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "served": ("Machines served in a round", sentences.number),
    "duration_s": ("Duration of a round", sentences.seconds),
    "total_j": ("Energy of a round", sentences.joules),
    "radio_j": ("of which radio", sentences.joules),
    "compute_j": ("computation", sentences.joules),
    "idle_j": ("idle", sentences.joules),
    "battery_days": ("Life of the worst battery, in days", sentences.days),
}


def assess_page(result: Mapping[str, Any], floor: Floor) -> str:
    options = result["options"]
    rows = {}
    for name, (label, shown) in _ROWS.items():
        figures = [option[name] for option in options.values()]
        if all(figures):
            rows[name] = label, [(shown(f["value"]), sentences.span(f, shown)) for f in figures]
    source = (files("relayfl.assess") / "page.html.md").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.globals |= {"percent": "{:.0%}".format, "span": sentences.span, "grade": _grade}
    headline, _, reason = result["sentences"][0].partition(". ")
    return environment.from_string(source).render(
        result,
        headline=f"{headline}.",
        reason=reason,
        rows=rows,
        rule=RULE,
        grades=_GRADES,
        drawing=_Drawing(floor),
        names=floor.names,
    )


def _grade(share: float) -> str:
    return next((name for least, name, _ in _GRADES if share >= least and share), "never")


class _Drawing:
    """The floor in a picture's units, with y upwards."""

    def __init__(self, floor: Floor) -> None:
        self.placed, self._names = floor.position_m is not None, floor.names
        self._points = plan_view(floor)
        self._low = self._points.min(axis=0)
        sides = np.ptp(self._points, axis=0)
        self._scale = (_WIDTH - 2 * _MARGIN) / max(sides.max(), 1e-9)
        self.wide = bool(sides[0] > 2.2 * sides[1])
        # A wide floor has the page to itself, and the others half of it.
        self.radius = round(min(1, (30 / len(floor.names)) ** 0.3) * (18 if self.wide else 27), 1)
        self.width, self._top = _WIDTH, sides[1] * self._scale + _MARGIN
        self._left = (_WIDTH - sides[0] * self._scale) / 2
        self.height = round(self._top + _MARGIN + 2 * self.radius)
        longest_m = max(sides.max(), 1e-9) / 4
        tens = 10 ** np.floor(np.log10(longest_m))
        self.bar_m = max(step * tens for step in (1, 2, 5) if step * tens <= longest_m)
        self.bar = round(self.bar_m * self._scale)

    def at(self, point: Vector) -> tuple[int, int]:
        x, y = (np.asarray(point[:2]) - self._low) * self._scale
        return round(self._left + x), round(self._top - y)

    @property
    def es(self) -> tuple[int, int]:
        return self.at(self._points[ES])

    def machines(self) -> Iterator[tuple[str, int, int]]:
        for name, point in zip(self._names, self._points, strict=False):
            yield name, *self.at(point)
