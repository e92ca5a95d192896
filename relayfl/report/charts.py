"""Build the report's charts as Plotly figures."""

import html
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, cycle
from statistics import fmean
from typing import Any

import numpy as np

from common.files import Row
from common.learning.task import TRIVIAL, Metric
from common.wording import si
from relayfl.report.style import PALETTE, ROLE_COLOURS, ring
from relayfl.terminal.summary import COMPARED, RunSummary
from server.energy.accounting import ENERGIES
from server.records.folder import RunFolder

Chart = dict[str, Any]
Line = tuple[Sequence[Any], Sequence[Any]]
Series = Mapping[str, Line]
_FROM_ZERO = {"rangemode": "tozero"}
_LOG = {"type": "log"}
_DASHES = ("solid", "dash", "dot")


def _escaped(name: str) -> str:
    """Escape a label, which Plotly would otherwise read as markup."""
    return html.escape(name, quote=False)


def _axis(title: str) -> Chart:
    """Return an axis with an explicit tick format.

    Plotly's default SI labels leave out milli, and so would put 0.001 above 100µ.
    """
    form = "s" if title.endswith("(J)") else "g"
    ticks = {"tickformat": f"~{form}", "hoverformat": f".4~{form}"}
    return {"title": {"text": title, "standoff": 8}, "automargin": True} | ticks


def chart(title: str, traces: list[Chart], x_title: str, y_title: str, **layout: Any) -> Chart:
    """Return a Plotly figure as plain values. `layout` adds to the default layout."""
    axes = {
        "xaxis": _axis(x_title) | layout.pop("xaxis", {}),
        "yaxis": _axis(y_title) | layout.pop("yaxis", {}),
    }
    return {"title": title, "data": traces, "layout": axes | layout}


def _lines(title: str, series: Series, x_title: str, y_title: str, **layout: Any) -> Chart:
    traces = [
        {
            "name": _escaped(name),
            "x": [at for at, value in zip(x, y, strict=True) if value is not None],
            "y": [value if np.isfinite(value) else None for value in y if value is not None],
            "mode": "lines+markers" if len(x) <= 50 else "lines",
            "line": {"color": colour, "dash": dash},
        }
        for (name, (x, y)), colour, dash in zip(series.items(), cycle(PALETTE), cycle(_DASHES))
    ]
    if x_title == "round" and max((len(x) for x, _ in series.values()), default=0) < 8:
        layout["xaxis"] = {"dtick": 1}
    for side, name in enumerate(("xaxis", "yaxis")):
        values = [value for pair in series.values() for value in pair[side] if value]
        is_log = layout.get(name, {}).get("type") == "log"
        if is_log and values and 4 < max(values) / min(values) < 100:
            layout[name] = layout[name] | {"dtick": "D2"}  # 1, 2 and 5; all nine would collide
    return chart(title, traces, x_title, y_title, showlegend=len(traces) > 1, **layout)


def _per_round(rounds: list[Row], column: str) -> Line:
    return [row["round"] for row in rounds], [row.get(column) for row in rounds]


def _cumulative(rounds: list[Row], column: str) -> Line:
    return [row["round"] for row in rounds], list(accumulate(row[column] for row in rounds))


def _loss_name(folder: RunFolder) -> str:
    own = folder.settings.train.loss
    return _escaped(own.rpartition(":")[2]) if own else folder.task.loss


def run_charts(run: RunSummary) -> list[Chart]:
    """Return the charts of one run: its metrics, its energy and who took part."""
    folder, rounds, mark = run.folder, run.rounds, run.guess_mark
    energies = {"transmit_energy_j": "uplink"}
    counts = {"participants": "delivered"}
    if folder.settings.report.compare:
        for name, words in COMPARED.items():
            energies[f"{name}_energy_j"] = counts[f"{name}_participants"] = f"{words} (planned)"
    energies |= ENERGIES
    counts["relays"] = "relays"
    for column, label in (("late", "late"), ("lost", "packets lost")):
        if any(row[column] for row in rounds):
            counts[column] = label
    if any(row["planned"] != row["participants"] for row in rounds):
        counts["planned"] = "planned"

    charts = []
    for metric in folder.task.metrics:
        scores = {"the model": _per_round(rounds, metric.column)}
        if rounds and TRIVIAL + metric.column in rounds[0]:
            scores["the trivial answer"] = _per_round(rounds, TRIVIAL + metric.column)
        charts.append(_lines(metric.title, scores, "round", metric.axis))
    if folder.manifest.nodes_score:
        charts.append(_worst_machines(run))
    if not folder.is_wrapped:
        test, local = _per_round(rounds, "loss"), _per_round(rounds, "train_loss")
        losses = {"test": test, "local training": local}
        charts.append(_lines("Loss", losses, "round", _loss_name(folder)))
    spent = [column for column in energies if any(row[column] for row in rounds)]
    series = {energies[column]: _cumulative(rounds, column) for column in spent}
    charts.append(_lines(f"Energy{mark}", series, "round", "energy so far (J)", yaxis=_LOG))
    if rounds:
        charts.append(_energy_by_part(rounds, mark))
    series = {label: _per_round(rounds, column) for column, label in counts.items()}
    charts.append(_lines("Participants", series, "round", "nodes", yaxis=_FROM_ZERO))
    return charts + _node_charts(folder, mark)


def _energy_by_part(rounds: list[Row], mark: str) -> Chart:
    means_j = {name: fmean(row[column] for row in rounds) for column, name in ENERGIES.items()}
    names = sorted(filter(means_j.get, means_j), key=means_j.__getitem__, reverse=True)
    bars = {"type": "bar", "x": names, "y": [means_j[name] for name in names]}
    style = {"text": [si(means_j[name], "J") for name in names], "marker": {"color": PALETTE[0]}}
    return chart(f"A round's energy by part{mark}", [bars | style], "", "mean energy (J)")


def _worst_machines(run: RunSummary) -> Chart:
    metric = run.folder.task.headline
    latest = [row["node"] for row in run.latest_scores()]
    series = {
        name: _per_round([row for row in run.scores if row["node"] == name], metric.column)
        for name in latest[: len(PALETTE)]
    }
    which = "each machine" if len(series) == len(latest) else f"the {len(series)} worst machines"
    return _lines(f"{metric.title} on {which}", series, "round", metric.axis)


def _node_charts(folder: RunFolder, mark: str) -> list[Chart]:
    names, rows = [row["name"] for row in folder.rows("floor")[:-1]], folder.rows("nodes")
    kinds = {"radio_energy_j": "radio", "compute_energy_j": "computation"}
    kinds |= {"overhead_energy_j": "overhead", "idle_energy_j": "waiting"}
    spent_j = {label: defaultdict[str, float](float) for label in kinds.values()}
    statuses = defaultdict[str, Counter[str]](Counter, aggregated=Counter())
    for row in rows:
        statuses[row["status"].replace("_", " ")][row["node"]] += 1
        for column, label in kinds.items():
            spent_j[label][row["node"]] += row[column]

    def bars(title: str, stacks: Mapping[str, Mapping[str, float]], y_title: str) -> Chart:
        traces = [
            {"type": "bar", "name": label, "marker": {"color": colour}}
            | {"x": [_escaped(name) for name in names], "y": [stack.get(name, 0) for name in names]}
            for (label, stack), colour in zip(stacks.items(), cycle(PALETTE))
            if any(stack.values())
        ]
        layout = {"barmode": "stack", "showlegend": True, "xaxis": {"type": "category"}}
        return chart(title, traces, "node", y_title, **layout)

    charts = [
        bars("Radio energy per node", {"radio": spent_j["radio"]}, "sending and listening (J)"),
        bars(f"All energy per node{mark}", spent_j, "energy (J)"),
        bars("Participation per node", statuses, "rounds"),
    ]
    if folder.has_batteries:
        left = dict.fromkeys(names, 100.0) | {row["node"]: 100 * row["charge"] for row in rows}
        charts.append(bars(f"Batteries{mark}", {"at the end": left}, "charge left (%)"))
    return charts


def _is_same(one: Metric, other: Metric) -> bool:
    """Return whether two metrics can share a chart. An app's has no unit, so it matches by name."""
    return one == other or (one.column == other.column and not (one.unit and other.unit))


def _distinct(metrics: Iterable[Metric]) -> list[Metric]:
    found: list[Metric] = []
    for metric in metrics:
        if not any(_is_same(metric, each) for each in found):
            found.append(metric)
    return found


def comparison_charts(runs: Mapping[str, RunSummary]) -> list[Chart]:
    """Return charts that have one line for each run, under the run's label."""
    tables = {label: run.rounds for label, run in runs.items()}
    folders = {label: run.folder for label, run in runs.items()}

    def against(metric: Metric, *columns: str) -> Series:
        """Plot the metric against the cumulative sum of `columns`, or against the round.

        Runs that lack the metric are left out.
        """
        return {
            label: (
                list(accumulate(sum(row[c] for c in columns) if columns else 1 for row in rounds)),
                [row.get(metric.column) for row in rounds],
            )
            for label, rounds in tables.items()
            if any(_is_same(metric, own) for own in folders[label].task.metrics)
        }

    charts = []
    energies = {"uplink": ["transmit_energy_j"], "all": list(ENERGIES)}
    for metric in _distinct(m for folder in folders.values() for m in folder.task.metrics[:1]):
        for name, columns in energies.items():
            series = against(metric, *columns)
            title = f"{metric.title} against {name} energy"
            if "compute_energy_j" in columns:
                title += max(run.guess_mark for run in runs.values())  # if any run has one
            charts.append(_lines(title, series, f"{name} energy (J)", metric.axis, xaxis=_LOG))
    for metric in _distinct(m for folder in folders.values() for m in folder.task.metrics):
        charts.append(_lines(metric.title, against(metric), "round", metric.axis))
    own = {label: folder for label, folder in folders.items() if not folder.is_wrapped}
    if own:
        names = " or ".join(dict.fromkeys(map(_loss_name, own.values())))
        losses = {label: _per_round(tables[label], "loss") for label in own}
        charts.append(_lines("Loss", losses, "round", f"test {names}"))
    counts = {label: _per_round(rounds, "participants") for label, rounds in tables.items()}
    charts.append(_lines("Participants", counts, "round", "nodes", yaxis=_FROM_ZERO))
    for each in charts:  # beside the plot, where there is room for many runs
        each["wide"] = {"legend": {"font": {"size": 11}}}
    return charts


def floor_data(folder: RunFolder) -> dict[str, Any]:
    """Return what the page's script needs to draw the relay trees of any round.

    Each link is [node, parent, airtime in ms, delivered].
    """
    floor = folder.rows("floor")
    index = {row["name"]: node for node, row in enumerate(floor)}
    placed = "x_m" in floor[0]
    points = [(at["x_m"], at["y_m"]) for at in floor] if placed else ring(len(floor) - 1).tolist()
    rounds = defaultdict[int, list[list[float]]](list)
    for row in folder.rows("links"):
        airtime_ms = float(f"{1e3 * row['airtime_s']:.4g}")
        link = [index[row["node"]], index[row["parent"]], airtime_ms, row["delivered"]]
        rounds[row["round"]].append(link)
    return {
        "names": [_escaped(row["name"]) for row in floor],
        "points": points,
        "placed": placed,
        # Where each node's link to the ES ends, if that is another access point.
        "access": {
            node: [at["access_x_m"], at["access_y_m"]]
            for node, at in enumerate(floor)
            if at.get("access_x_m") is not None
        },
        "colours": ROLE_COLOURS,
        "deadline_ms": float(f"{folder.settings.uplink.fixed_s * 1e3:.9g}"),
        "rounds": [rounds[number] for number in range(1, folder.last_round() + 1)],
    }
