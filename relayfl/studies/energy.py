"""These studies only plan. They show participants and energy over many floors."""

import pandas as pd
from matplotlib.axes import Axes

from common.files import Row
from relayfl.report.style import PALETTE
from relayfl.studies.figures import band, bands, cdf, finish, look, panels
from relayfl.studies.statistics import Rows, estimates, frame, groups, mean, median
from relayfl.studies.study import Study, StudyResult
from relayfl.studies.work import plan_draws, with_total

_ENERGY = "median uplink energy of a round (J)"


def summarise_draws(study: Study, rows: Rows, energy: str = "energy_j") -> list[Row]:
    """Return a row for each case, whose `ratio` is its energy over the first scheme's.

    The ratio is taken draw by draw, over the `paired_draws` in which both planned as many nodes.
    """
    axis = [study.axis] if study.design.keys else []
    draws = frame(rows)
    first = draws[draws["scheme"] == study.design.schemes[0]]
    summary = []
    for labels, group in groups(draws, "scheme", *axis):
        same = [key for key in (*axis, "case", "seed", "participants") if key in draws]
        pairs = group.merge(first[first[energy] != 0], on=same, suffixes=("", "_first"))
        line = labels | estimates(group, participants=mean, energy_j=median)
        line["mean_energy_j"] = mean(group["energy_j"]).value
        line |= median(pairs[energy] / pairs[f"{energy}_first"]).columns("ratio")
        summary.append(line | {"paired_draws": len(pairs)})
    return summary


def _draw_planned(axes: Axes, rows: list[Row], x: str, x_label: str) -> None:
    """Plot the share of nodes planned, since a scheme that plans fewer may spend less."""
    shares = [
        labels | mean(100 * group["participants"] / group["candidates"]).columns("planned")
        for labels, group in groups(rows, "scheme", x)
    ]
    bands(axes, shares, x, "planned")
    finish(axes, x_label, "nodes planned (%)", ylim=(0, 103))


def _planned(group: pd.DataFrame) -> str:
    return f"{group['participants'].mean():.1f} planned"


def participants(study: Study) -> StudyResult:
    """Plot the distribution of the number of participants, for each scheme and power."""
    rows = plan_draws(study)
    figure, axes = panels(len(study.design.schemes), "Nodes that meet the deadline")
    for each, (scheme, own) in zip(axes, groups(rows, "scheme"), strict=True):
        for index, (power, group) in enumerate(groups(own, study.axis)):
            cdf(each, group["participants"], f"{power[study.axis]} dBm", look(index)["color"])
        limits = (0, rows[0]["candidates"] + 1)
        finish(each, "participants (nodes)", "share of draws", title=scheme["scheme"], xlim=limits)
    summary = summarise_draws(study, rows)
    for line, (_, group) in zip(summary, groups(rows, "scheme", study.axis), strict=True):
        most = group["participants"] > 0.9 * group["candidates"]
        line["draws_over_90_percent"] = float(most.mean())
    return StudyResult(rows, summary, figure)


def energy_cdf(study: Study) -> StudyResult:
    """Plot the distribution of a round's uplink energy, for each scheme."""
    rows = plan_draws(study)
    figure, (axes,) = panels(1, "Uplink energy of one round")
    for labels, group in groups(rows, "scheme"):
        scheme = labels["scheme"]
        cdf(axes, group["energy_j"], f"{scheme}, {_planned(group)}", look(scheme)["color"])
    finish(axes, "uplink energy (J)", "share of draws", xscale="log")
    return StudyResult(rows, summarise_draws(study, rows), figure)


def csi(study: Study) -> StudyResult:
    """Plot the distribution of a round's uplink energy, for each number of pilots."""
    rows = plan_draws(study)
    figure, axes = panels(len(study.design.schemes), "Uplink energy under imperfect CSI")
    for each, (scheme, own) in zip(axes, groups(rows, "scheme"), strict=True):
        for index, (labels, group) in enumerate(groups(own, study.axis)):
            pilots = labels[study.axis]
            label = f"$L_p$ = {pilots}" if pilots else "perfect CSI"
            style = (look(index)["color"], "-") if pilots else (PALETTE[6], "--")
            cdf(each, group["energy_j"], f"{label}, {_planned(group)}", *style)
        each.set(title=scheme["scheme"])
        finish(each, "uplink energy of a round (J)", "share of draws", xscale="log")
    return StudyResult(rows, summarise_draws(study, rows), figure)


def energy_against(
    study: Study, rows: list[Row], title: str, x_label: str, y_label: str
) -> StudyResult:
    """Plot the median energy and the share of nodes planned against the varied setting."""
    summary = summarise_draws(study, rows)
    figure, (left, right) = panels(2, title)
    bands(left, summary, study.axis, "energy_j")
    finish(left, x_label, y_label, yscale="log")
    _draw_planned(right, rows, study.axis, x_label)
    return StudyResult(rows, summary, figure)


def energy_deadline(study: Study) -> StudyResult:
    """Plot the uplink energy against the deadline."""
    title = "Uplink energy against the deadline"
    return energy_against(study, plan_draws(study), title, "uplink deadline (ms)", _ENERGY)


def break_even(study: Study) -> StudyResult:
    """Plot each scheme's energy against the hall's size, to show where relays begin to pay."""
    rows = plan_draws(study)
    summary = summarise_draws(study, rows)
    in_all = summarise_draws(study, with_total(rows), "total_j")
    for line, total in zip(summary, in_all, strict=True):
        line |= {f"total_{key}": value for key, value in total.items() if key.startswith("ratio")}

    x_label, first = "side of the hall (m)", study.design.schemes[0]
    figure, axes = panels(4, "Where relays pay, with real radios")
    for each, name in zip(axes, ("energy_j", "ratio", "total_ratio"), strict=False):
        bands(each, summary, study.axis, name)
    finish(axes[0], x_label, _ENERGY, yscale="log")
    finish(axes[1], x_label, f"uplink over {first}'s, as many nodes planned")
    finish(axes[2], x_label, f"all energy over {first}'s")
    _draw_planned(axes[3], rows, study.axis, x_label)
    return StudyResult(rows, summary, figure)


def energy_split(study: Study) -> StudyResult:
    """Plot the energy of communication beside that of computation, against the node count."""
    rows = plan_draws(study)
    summary = summarise_draws(study, rows)
    for line, (_, group) in zip(summary, groups(rows, "scheme", study.axis), strict=True):
        used = group[group["participants"] > 0]
        uplink_j, compute_j = used["energy_j"], used["compute_energy_j"]
        line |= median(uplink_j / used["participants"]).columns("uplink_per_node_j")
        line |= median(compute_j / used["participants"]).columns("compute_per_node_j")
        line |= median(100 * uplink_j / (uplink_j + compute_j)).columns("uplink_percent")

    figure, (left, middle, right) = panels(3, "Communication against computation")
    bands(left, summary, study.axis, "uplink_per_node_j")
    _, first = next(groups(summary, "scheme"))
    band(left, first, study.axis, "compute_per_node_j", "computation", **look(6), linestyle="--")
    finish(left, "nodes", "median energy per participant and round (J)", yscale="log")
    bands(middle, summary, study.axis, "uplink_percent")
    finish(middle, "nodes", "uplink's share of all energy (%)", yscale="log")
    _draw_planned(right, rows, study.axis, "nodes")
    return StudyResult(rows, summary, figure)


STUDIES = participants, energy_cdf, energy_deadline, energy_split, csi, break_even
