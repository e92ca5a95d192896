"""Studies that only plan: participants and energy over many floors."""

from matplotlib.axes import Axes

from common.files import Row
from relayfl.report.style import PALETTE
from relayfl.studies.figures import band, cdf, finish, look, panels, scheme_bands
from relayfl.studies.statistics import column, grouped, mean, median
from relayfl.studies.study import Outcome, Study
from relayfl.studies.work import plan_draws, total_j

_ENERGY = "median uplink energy of a round (J)"


def summarise_draws(study: Study, rows: list[Row]) -> list[Row]:
    """A row for each case. `ratio` is its energy over the first scheme's, draw by draw.

    It counts only the `paired_draws` in which both served as many nodes.
    """
    axis = [study.axis] if study.design.keys else []
    groups, summary = grouped(rows, "scheme", *axis), []
    for (scheme, *value), group in groups.items():
        ratios = [
            row["energy_j"] / first["energy_j"]
            for row, first in zip(group, groups[(study.design.schemes[0], *value)], strict=True)
            if row["participants"] == first["participants"] and first["energy_j"]
        ]
        summary.append(
            {"scheme": scheme, **dict(zip(axis, value, strict=True))}
            | mean(column(group, "participants")).columns("participants")
            | median(column(group, "energy_j")).columns("energy_j")
            | {"mean_energy_j": mean(column(group, "energy_j")).value}
            | median(ratios).columns("ratio")
            | {"paired_draws": len(ratios)}
        )
    return summary


def draw_served(axes: Axes, rows: list[Row], x: str, x_label: str) -> None:
    """Beside every energy curve: schemes that serve fewer nodes may spend less."""
    shares = [
        {"scheme": scheme, x: value}
        | mean([100 * row["participants"] / row["candidates"] for row in group]).columns("served")
        for (scheme, value), group in grouped(rows, "scheme", x).items()
    ]
    scheme_bands(axes, shares, x, "served")
    finish(axes, x_label, "nodes served (%)", ylim=(0, 103))


def _served(rows: list[Row]) -> str:
    return f"{mean(column(rows, 'participants')).value:.1f} served"


def participants(study: Study) -> Outcome:
    rows = plan_draws(study)
    figure, axes = panels(len(study.design.schemes), "Nodes that meet the deadline")
    for each, ((scheme,), own) in zip(axes, grouped(rows, "scheme").items(), strict=True):
        for index, ((dbm,), group) in enumerate(grouped(own, study.axis).items()):
            cdf(each, column(group, "participants"), f"{dbm} dBm", look(index)["color"])
        limits = (0, rows[0]["candidates"] + 1)
        finish(each, "participants (nodes)", "share of draws", title=scheme, xlim=limits)
    summary = summarise_draws(study, rows)
    for line, group in zip(summary, grouped(rows, "scheme", study.axis).values(), strict=True):
        most = [row["participants"] > 0.9 * row["candidates"] for row in group]
        line["draws_over_90_percent"] = sum(most) / len(most)
    return Outcome(rows, summary, figure)


def energy_cdf(study: Study) -> Outcome:
    rows = plan_draws(study)
    figure, (axes,) = panels(1, "Uplink energy of one round")
    for (scheme,), group in grouped(rows, "scheme").items():
        cdf(axes, column(group, "energy_j"), f"{scheme}, {_served(group)}", look(scheme)["color"])
    finish(axes, "uplink energy (J)", "share of draws", xscale="log")
    return Outcome(rows, summarise_draws(study, rows), figure)


def csi(study: Study) -> Outcome:
    rows = plan_draws(study)
    figure, axes = panels(len(study.design.schemes), "Uplink energy under imperfect CSI")
    for each, ((scheme,), own) in zip(axes, grouped(rows, "scheme").items(), strict=True):
        for index, ((pilots,), group) in enumerate(grouped(own, study.axis).items()):
            label = f"$L_p$ = {pilots}" if pilots else "perfect CSI"
            style = (look(index)["color"], "-") if pilots else (PALETTE[6], "--")
            cdf(each, column(group, "energy_j"), f"{label}, {_served(group)}", *style)
        finish(each, "uplink energy of a round (J)", "share of draws", title=scheme, xscale="log")
    return Outcome(rows, summarise_draws(study, rows), figure)


def energy_against(
    study: Study, rows: list[Row], title: str, x_label: str, y_label: str
) -> Outcome:
    summary = summarise_draws(study, rows)
    figure, (left, right) = panels(2, title)
    scheme_bands(left, summary, study.axis, "energy_j")
    finish(left, x_label, y_label, yscale="log")
    draw_served(right, rows, study.axis, x_label)
    return Outcome(rows, summary, figure)


def energy_deadline(study: Study) -> Outcome:
    title = "Uplink energy against the deadline"
    return energy_against(study, plan_draws(study), title, "uplink deadline (ms)", _ENERGY)


def break_even(study: Study) -> Outcome:
    rows, x_label = plan_draws(study), "side of the hall (m)"
    summary = summarise_draws(study, rows)
    in_all = summarise_draws(study, [row | {"energy_j": total_j(row)} for row in rows])
    for line, total in zip(summary, in_all, strict=True):
        line |= {f"total_{key}": value for key, value in total.items() if key.startswith("ratio")}
    figure, (left, middle, third, right) = panels(4, "Where relays pay, with real radios")
    figure.set_figwidth(16)
    scheme_bands(third, summary, study.axis, "total_ratio")
    finish(third, x_label, f"all energy over {study.design.schemes[0]}'s")
    scheme_bands(left, summary, study.axis, "energy_j")
    finish(left, x_label, _ENERGY, yscale="log")
    scheme_bands(middle, summary, study.axis, "ratio")
    finish(middle, x_label, f"uplink over {study.design.schemes[0]}'s, same nodes served")
    draw_served(right, rows, study.axis, x_label)
    return Outcome(rows, summary, figure)


def energy_split(study: Study) -> Outcome:
    rows = plan_draws(study)
    summary = summarise_draws(study, rows)
    for line, group in zip(summary, grouped(rows, "scheme", study.axis).values(), strict=True):
        served = [row for row in group if row["participants"]]
        for name, key in (
            ("uplink_per_node_j", "energy_j"),
            ("compute_per_node_j", "compute_energy_j"),
        ):
            line |= median([row[key] / row["participants"] for row in served]).columns(name)
        shares = [100 * r["energy_j"] / (r["energy_j"] + r["compute_energy_j"]) for r in served]
        line |= median(shares).columns("uplink_percent")
    figure, (left, middle, right) = panels(3, "Communication against computation")
    scheme_bands(left, summary, study.axis, "uplink_per_node_j")
    first = grouped(summary, "scheme")[(study.design.schemes[0],)]
    band(left, first, study.axis, "compute_per_node_j", "computation", **look(6), linestyle="--")
    finish(left, "nodes", "median energy per participant and round (J)", yscale="log")
    scheme_bands(middle, summary, study.axis, "uplink_percent")
    finish(middle, "nodes", "uplink's share of all energy (%)", yscale="log")
    draw_served(right, rows, study.axis, "nodes")
    return Outcome(rows, summary, figure)
