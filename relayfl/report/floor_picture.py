"""Draw the floor with one plan's relay trees."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from common.errors import InputError
from common.wireless.floor import SERVER_NAME
from relayfl.report.style import ROLE_COLOURS, ring
from relayfl.units import si
from server.scenario import Scenario

_MARKERS = {"child": "o", "direct": "s", "relay": "D", "left out": "x", "ES": "*"}
_MOST_LABELS = 60


def draw_floor(scenario: Scenario, report: dict[str, Any], path: Path) -> None:
    floor, nodes = scenario.site.floor, report["nodes"]
    points = ring(len(nodes)) if floor.position_m is None else floor.position_m[:, :2]
    place = dict(zip((*floor.names, SERVER_NAME), points, strict=True))
    role = {node["name"]: node["status"] if node["parent"] else "left out" for node in nodes}
    role[SERVER_NAME] = "ES"

    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    for node in nodes:
        if node["parent"]:
            ends = zip(place[node["name"]], place[node["parent"]], strict=True)
            width = 2.0 if node["status"] == "relay" else 0.8
            axes.plot(*ends, color=ROLE_COLOURS[node["status"]], linewidth=width, zorder=1)
        if len(nodes) <= _MOST_LABELS:
            where: dict[str, Any] = {"xytext": (4, 4), "textcoords": "offset points"}
            axes.annotate(node["name"], place[node["name"]], size=7, parse_math=False, **where)
    for kind, marker in _MARKERS.items():
        if members := [place[name] for name in role if role[name] == kind]:
            x_m, y_m = zip(*members, strict=True)
            size = 260 if kind == "ES" else 36
            axes.scatter(x_m, y_m, size, ROLE_COLOURS[kind], marker=marker, label=kind, zorder=2)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", adjustable="datalim")
    if floor.position_m is None:
        axes.set(xlabel="positions unknown; add network.layout", ylabel="", xticks=[], yticks=[])
    axes.set_title(
        f"{scenario.settings.scheduler.label}: {report['participants']} of {len(nodes)} nodes, "
        f"{si(report['energy_j'], 'J')} of uplink energy"
    )
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    except (OSError, ValueError) as error:
        raise InputError(f"draw={path}: {error}") from None
