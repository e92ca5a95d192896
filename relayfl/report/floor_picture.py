"""Draw the floor with one plan's relay trees."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from common.arrays import Matrix, Vector
from common.errors import InputError
from common.wireless.floor import SERVER_NAME
from common.wording import counted, si
from relayfl.report.style import ROLE_COLOURS, plan_view
from server.round.scenario import Scenario

_MARKERS = {"child": "o", "direct": "s", "relay": "D", "left out": "x", "ES": "*"}
_MAX_LABELS = 60
_DPI = 120
_LONGEST_IN, _NARROWEST_IN, _LOWEST_IN, _PAD_IN = 6.0, 4.6, 1.2, 0.25
"""These are the frame's sizes in inches. It must be wide enough for the title above it."""
_MARGINS_IN = {"left": 0.8, "right": 0.25, "bottom": 0.9, "top": 0.4}
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0))


def draw_floor(scenario: Scenario, report: dict[str, Any], path: Path) -> None:
    """Save `floor_figure` in the format that the path's suffix names."""
    figure = floor_figure(scenario, report)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=_DPI, bbox_inches="tight")
    except (OSError, ValueError) as error:
        raise InputError(f"draw={path}: {error}") from None


def floor_figure(scenario: Scenario, report: dict[str, Any]) -> Figure:
    """Draw the nodes by their roles, and their links, for a report from `relayfl plan`."""
    floor, nodes = scenario.site.floor, report["nodes"]
    points = plan_view(floor)
    place = dict(zip((*floor.names, SERVER_NAME), points, strict=True))
    parent = {node["name"]: node["parent"] for node in nodes if node["parent"]}
    role = dict.fromkeys(floor.names, "left out")
    role |= {name: "direct" if to == SERVER_NAME else "child" for name, to in parent.items()}
    role |= dict.fromkeys(parent.values(), "relay") | {SERVER_NAME: "ES"}

    ends = {name: place[to] for name, to in parent.items()}
    access = points[-1:] if floor.position_m is None else floor.access_places[:, :2]
    for name, via in zip(floor.names, scenario.site.via(scenario.settings), strict=True):
        if parent.get(name) == SERVER_NAME and via < len(access):
            ends[name] = access[via]

    figure, axes = _frame(np.vstack([points, access]))
    if floor.walls:
        axes.add_collection(LineCollection(list(floor.walls.ends_m), color="0.6", lw=2, zorder=0))
    if len(access) > 1:
        axes.scatter(access[1:, 0], access[1:, 1], 260, ROLE_COLOURS["ES"], marker="*", zorder=2)
    for name, to in parent.items():
        colour = ROLE_COLOURS[role[name]]
        width = 2.0 if role[name] == "relay" else 0.8
        axes.plot(*zip(place[name], ends[name], strict=True), color=colour, lw=width, zorder=1)
        if role[name] == role[to]:  # between two relays, only an arrow shows who sends
            arrow = {"arrowstyle": "-|>", "color": colour, "lw": 0, "mutation_scale": 16}
            tip = 0.4 * place[name] + 0.6 * place[to]
            axes.annotate("", tuple(tip), tuple(place[name]), arrowprops=arrow, zorder=1)
    for kind, marker in _MARKERS.items():
        members = [place[name] for name in role if role[name] == kind]
        if members:
            x_m, y_m = zip(*members, strict=True)
            size = 260 if kind == "ES" else 36
            axes.scatter(x_m, y_m, size, ROLE_COLOURS[kind], marker=marker, label=kind, zorder=2)
    if len(nodes) <= _MAX_LABELS:
        _label(axes, place)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    if floor.position_m is None:
        axes.set(xlabel="positions unknown; add network.layout", ylabel="", xticks=[], yticks=[])
    axes.set_title(
        f"{scenario.settings.scheduler.label}: {report['participants']} of "
        f"{counted(len(nodes), 'node')}, {si(report['energy_j'], 'J')} of uplink energy",
        size=11,
    )
    figure.legend(loc="lower center", ncols=5, frameon=False, columnspacing=1, handletextpad=0.3)
    return figure


def _frame(points: Matrix) -> tuple[Figure, Axes]:
    """Return a figure whose axes have the floor's shape, with the same scale in x and y."""
    span_m = np.ptp(points, axis=0)
    in_per_m = (_LONGEST_IN - 2 * _PAD_IN) / (span_m.max() or 1)
    frame_in = np.maximum(span_m * in_per_m + 2 * _PAD_IN, (_NARROWEST_IN, _LOWEST_IN))
    left, right, bottom, top = _MARGINS_IN.values()
    size_in = frame_in + np.array([left + right, bottom + top])
    figure = Figure(figsize=tuple(size_in), dpi=_DPI)
    axes = figure.add_axes((*np.divide((left, bottom), size_in), *(frame_in / size_in)))
    middle_m, half_m = points.min(axis=0) + span_m / 2, frame_in / in_per_m / 2
    x_m, y_m = zip(middle_m - half_m, middle_m + half_m, strict=True)
    axes.set(xlim=x_m, ylim=y_m)
    return figure, axes


def _label(axes: Axes, place: Mapping[str, Vector]) -> None:
    """Put each name on the side of its node where it stays in the frame and covers the least."""
    spots = dict(zip(place, axes.transData.transform(list(place.values())), strict=True))
    taken = [Bbox([spot, spot]).padded(12 if n == SERVER_NAME else 6) for n, spot in spots.items()]
    for name in list(place)[:-1]:
        text = axes.text(0, 0, name, size=7, parse_math=False, ha="center", va="center", zorder=3)
        text.set_bbox({"color": "white", "alpha": 0.7, "pad": 0.5, "linewidth": 0})
        half = np.divide(text.get_window_extent().size, 2)
        middles = [spots[name] + side * (half + (5 if all(side) else 8)) for side in _SIDES]
        boxes = [Bbox([middle - half, middle + half]) for middle in middles]
        outside = [round(_overlap(box, box) - _overlap(box, axes.bbox.padded(-4))) for box in boxes]
        covered = [sum(_overlap(box, other) for other in taken) // 4 for box in boxes]
        costs = list(zip(outside, covered, strict=True))
        best = costs.index(min(costs))
        text.set_position(tuple(axes.transData.inverted().transform(middles[best])))
        taken.append(boxes[best])


def _overlap(one: Bbox, other: Bbox) -> float:
    """Return the area that both boxes cover, in square pixels."""
    return float(np.prod((np.minimum(one.max, other.max) - np.maximum(one.min, other.min)).clip(0)))
