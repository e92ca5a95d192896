"""Render an assessment as one HTML file without scripts, to pass on or to print."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from common.arrays import Vector
from common.wireless.floor import ES, Floor
from common.wording import si
from relayfl.assess import sentences
from relayfl.assess.figures import RULE
from relayfl.report.style import plan_view

_WIDTH, _MARGIN = 1000, 40
# From the least share of rounds served: a CSS class, and its words.
_GRADES = ((0.9, "good", "90% or more"), (0.5, "fair", "50% to 90%"), (0, "poor", "under 50%"))
_JOULES = partial(si, unit="J")
_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "served": ("Machines served in a round", sentences.number),
    "duration_s": ("Duration of a round", partial(si, unit="s")),
    "total_j": ("Energy of a round", _JOULES),
    "radio_j": ("of which radio", _JOULES),
    "compute_j": ("computation", _JOULES),
    "idle_j": ("idle", _JOULES),
    "battery_days": ("Life of the worst battery, in days", sentences.days),
}


def assess_page(result: Mapping[str, Any], floor: Floor) -> str:
    """Return the HTML page for the result of `assess`."""
    options = result["options"]
    rows = {}
    for name, (label, shown) in _ROWS.items():
        figures = [option[name] for option in options.values()]
        if all(figures):
            rows[name] = label, [(shown(f["value"]), sentences.span(f, shown)) for f in figures]
    source = (files("relayfl.assess") / "page.html.md").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return template.render(
        result,
        words=sentences,
        percent="{:.0%}".format,
        grade=_grade,
        rows=rows,
        rule=RULE,
        grades=_GRADES,
        drawing=_Drawing(floor),
        names=floor.names,
    )


def _grade(share: float) -> str:
    return next((name for least, name, _ in _GRADES if share >= least and share), "never")


class _Drawing:
    """This maps the floor from metres to the coordinates of an SVG picture, with y upwards."""

    def __init__(self, floor: Floor) -> None:
        self.placed = floor.position_m is not None
        self._points = plan_view(floor)
        access = floor.access_places[1:, :2] if self.placed else np.zeros((0, 2))
        self._walls = floor.walls
        self.has_storeys = floor.storey is not None and bool(np.ptp(floor.storey))
        shown = np.vstack([self._points, access])
        if floor.walls:  # but not those far from every machine
            reach_m = 0.25 * np.ptp(shown, axis=0).max()
            ends_m = floor.walls.ends_m.reshape(-1, 2)
            near = ends_m.clip(shown.min(axis=0) - reach_m, shown.max(axis=0) + reach_m)
            shown = np.vstack([shown, near])
        self._low = shown.min(axis=0)
        sides = np.ptp(shown, axis=0)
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
        self.es = self.at(self._points[ES])
        self.access_points = [self.at(point) for point in access]
        self.machines = {name: self.at(self._points[n]) for n, name in enumerate(floor.names)}

    def at(self, point: Vector) -> tuple[int, int]:
        x, y = (np.asarray(point[:2]) - self._low) * self._scale
        return round(self._left + x), round(self._top - y)

    def walls(self) -> str:
        """Return the walls as an SVG path. Openings, which have no loss, are left out."""
        if self._walls is None:
            return ""
        is_solid = self._walls.fixed_db + self._walls.db_per_ghz > 0
        ends = self._walls.ends_m[is_solid]
        return "".join("M{} {}L{} {}".format(*self.at(one), *self.at(other)) for one, other in ends)

    def links(self, pairs: list[list[str]]) -> str:
        place = self.machines
        return "".join("M{} {}L{} {}".format(*place[one], *place[other]) for one, other in pairs)
