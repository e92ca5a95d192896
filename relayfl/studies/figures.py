"""Draw the few kinds of plot that studies are made of."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from common.files import Row
from relayfl.report.style import PALETTE
from relayfl.studies.statistics import Rows, frame, groups

_MARKERS = "osD^vP*X"
_SCHEMES = {
    "paper": 0,
    "optimal": 2,
    "one_hop": 3,
    "no_aggregation": 1,
    "fixed_threshold": 1,
    "ris_64": 4,
    "two_hop": 4,
    "ris_128": 5,
    "random_relays": 5,
    "ideal": 6,
    "one_hop_max": 7,
}


def look(which: str | int) -> dict[str, Any]:
    """Return a colour and a marker. A scheme has the same ones in every figure."""
    index = (which if isinstance(which, int) else _SCHEMES.get(which, 7)) % len(PALETTE)
    return {"color": PALETTE[index], "marker": _MARKERS[index], "markersize": 4}


def panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    """Return a figure and its row of `count` axes."""
    figure = Figure(figsize=(np.clip(4.8 * count, 7, 16), 4.6), layout="constrained")
    figure.suptitle(title, size=11)
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for each in axes:
        each.grid(alpha=0.25)
    return figure, axes


def finish(axes: Axes, x_label: str, y_label: str, **settings: Any) -> None:
    """Label the axes, and put the legend below them."""
    axes.set(xlabel=x_label, ylabel=y_label, **settings)
    if labels := axes.get_legend_handles_labels()[1]:
        columns = 3 if max(map(len, labels)) < 18 else 2
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16)}
        axes.legend(fontsize=8, ncols=columns, frameon=False, columnspacing=1, **below)
    if axes.get_xscale() == "log":  # over a narrow range, their labels collide
        axes.tick_params(axis="x", which="minor", labelsize=6, labelrotation=30)


def band(axes: Axes, rows: Rows, x: str, y: str, label: str, **style: Any) -> None:
    """Draw a line through the column `y`, with its confidence interval shaded."""
    points = frame(rows)
    middle, low, high = points[[y, f"{y}_low", f"{y}_high"]].to_numpy(float).T
    axes.plot(list(points[x]), middle, label=label, **style)
    axes.fill_between(list(points[x]), low, high, color=style["color"], alpha=0.18, linewidth=0)


def bands(axes: Axes, rows: Rows, x: str, y: str, by: str = "scheme") -> None:
    """Draw a `band` for each value of the column `by`."""
    for index, (labels, group) in enumerate(groups(rows, by)):
        band(axes, group, x, y, labels[by], **look(labels[by] if by == "scheme" else index))


def cdf(axes: Axes, values: Collection[float], label: str, colour: str, dashes: str = "-") -> None:
    """Draw an empirical CDF with its 95% Dvoretzky-Kiefer-Wolfowitz band."""
    xs = [min(values), *sorted(values)]
    ys = np.arange(len(values) + 1) / len(values)
    half = math.sqrt(math.log(2 / 0.05) / (2 * len(values)))
    axes.step(xs, ys, where="post", label=label, color=colour, linestyle=dashes)
    low, high = (ys - half).clip(0), (ys + half).clip(max=1)
    axes.fill_between(xs, low, high, step="post", color=colour, alpha=0.12, linewidth=0)


def dots(
    title: str, seeds: Mapping[str, pd.DataFrame], summary: list[Row], measures: Mapping[str, str]
) -> Figure:
    """Return a panel for each measure, with each seed as a dot beside its group's interval."""
    figure, all_axes = panels(len(measures), title)
    for axes, (y, label) in zip(all_axes, measures.items(), strict=True):
        for place, (group, line) in enumerate(zip(seeds.values(), summary, strict=True)):
            axes.plot([place - 0.12] * len(group), list(group[y]), ".", color=PALETTE[7])
            axes.plot([place, place], [line[f"{y}_low"], line[f"{y}_high"]], color=PALETTE[0])
            axes.plot(place, line[y], "o", color=PALETTE[0])
        axes.set_xticks(range(len(seeds)), list(seeds), size=8 if len(seeds) < 6 else 6)
        axes.set_xlim(-0.6, len(seeds) - 0.4)
        finish(axes, "", label, yscale="log" if y.endswith("_j") else "linear")
    return figure
