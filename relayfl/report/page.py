"""Write a run's report, or a comparison of runs, as one HTML file that works offline."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from common.errors import InputError
from common.files import Row, columns_of, utf8, write_atomically
from common.learning.task import TRIVIAL
from common.settings import Settings, flat
from common.wording import counted, si
from relayfl.config.overrides import wrapper_ignores
from relayfl.report.charts import comparison_charts, floor_data, run_charts
from relayfl.terminal.comparison import has_trivial, shortfall
from relayfl.terminal.summary import RunSummary, conclusion, findings
from server.energy.accounting import ENERGIES, total_energy_j
from server.records.folder import RunFolder

_MAX_EVENTS = 200
_MAX_VARIED = 4
"""Up to this many differing settings label the runs. Any more go after the figures instead."""


def report_on(paths: Sequence[Path], output: Path | None) -> Path:
    """Write a report on all the runs under these paths, and return the report's path.

    Each path is a run folder, or a sweep or study with run folders below it.
    """
    found: dict[Path, None] = {}
    for path in paths:
        # Shorter paths first, so that a sweep's job 2 comes before job 10.
        tables = sorted(path.resolve().rglob("rounds.csv"), key=lambda p: (len(str(p)), p))
        if not tables:
            raise InputError(f"{path} holds no run")
        found |= dict.fromkeys(table.parent for table in tables)
    if output is None:
        output = paths[0] / "report.html" if len(paths) == 1 else Path("comparison.html")
    runs = [RunSummary(RunFolder(path)) for path in found]
    write_page(_one_run(runs[0]) if len(runs) == 1 else _several_runs(runs), output)
    return output.absolute()


def write_run_report(folder: RunFolder) -> None:
    """Write report.html into a run's folder."""
    write_page(_one_run(RunSummary(folder)), folder.path / "report.html")


def write_page(content: Mapping[str, Any], output: Path) -> None:
    """Fill the page's template with `content`, and write it with Plotly's script embedded."""
    content = {"floor": None, "tables": {}, "appendices": {}, **content}
    # They end in .md because a Flower app bundle leaves out .html and .js files.
    assets = files("relayfl.report")
    source = (assets / "page.html.md").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    script = (assets / "page.js.md").read_text("utf-8")
    page = template.render(content, plotly=get_plotlyjs(), script=script)
    write_atomically(output, utf8(page))


def shown_settings(settings: Settings) -> dict[str, Any]:
    return {k: v for k, v in flat(settings).items() if k not in ("out", "json", "draw", "round")}


def beside_defaults(values: Row, is_wrapped: bool = False) -> list[tuple[str, Any, bool]]:
    defaults = shown_settings(Settings())
    keys = [key for key in values if not (is_wrapped and wrapper_ignores(key))]
    return [(key, values[key], values[key] != defaults.get(key)) for key in keys]


def _one_run(run: RunSummary) -> dict[str, Any]:
    folder, settings, facts = run.folder, run.folder.settings, run.folder.facts
    events = folder.rows("events")
    floor = f"{counted(settings.network.nodes, 'node')}, {settings.channel.name}"
    title = f"{settings.scheduler.label} on {floor}"
    notes = []
    if folder.is_wrapped:
        title = f"{facts['strategy']} with {title}"
        notes = ["The relay hop was emulated at the server.", facts["relaying"]]
        notes += facts["assumptions"]
    return {
        "title": title,
        "conclusion": conclusion(run),
        "notes": notes,
        "unfinished": not folder.is_finished(run.rounds),
        "findings": findings(run),
        "floor": None if settings.scheduler.name == "ideal" else floor_data(folder),
        "charts": run_charts(run),
        "tables": {"Each machine's score": _machine_scores(run)},
        "events": events[:_MAX_EVENTS],
        "more_events": len(events[_MAX_EVENTS:]),
        "settings": beside_defaults(shown_settings(settings), folder.is_wrapped),
    }


def _machine_scores(run: RunSummary) -> list[Row]:
    """Return a row for each machine, the worst first. Those without a score end it, with why."""
    folder, rows = run.folder, []
    for row in run.latest_scores():
        scores = {metric.title: metric.shown(row) for metric in folder.task.metrics}
        metric = folder.task.headline
        if row.get(TRIVIAL + metric.column) is not None:
            scores[f"Trivial {metric.label}"] = metric.shown(row, TRIVIAL)
        rows.append({"Machine": row["node"], "Held-out samples": row["samples"]} | scores)
    scored = {row["Machine"] for row in rows}
    for member in folder.manifest.members:
        if member.name not in scored:
            why = member.problem or ("it did not answer" if member.test else "it has no samples")
            rows.append(
                {"Machine": member.name, "Held-out samples": member.test, "Not scored": why}
            )
    columns = columns_of(rows)
    return [{column: row.get(column, "") for column in columns} for row in rows]


def _several_runs(runs: Sequence[RunSummary]) -> dict[str, Any]:
    any_wrapped = any(run.folder.is_wrapped for run in runs)
    flats = [shown_settings(run.folder.settings) for run in runs]
    for values, run in zip(flats, runs, strict=True):
        for group, key in (("network", "layout"), ("channel", "file"), ("network", "walls")):
            values[f"{group}.{key}"] = run.folder.config[group].get(key)  # not the run's own copy
        if any_wrapped:
            values["strategy"] = run.folder.facts.get("strategy", "relayfl")
    varied = [key for key in flats[0] if any(values[key] != flats[0][key] for values in flats)]
    labelled, rows = {}, {}
    for number, (values, run) in enumerate(zip(flats, runs, strict=True)):
        own = {key: values[key] for key in varied}
        label = ", ".join(map(_setting_label, own.items()))
        figures = _figures(run)
        if len(own) > _MAX_VARIED:
            label, own = "", figures | own
        label = label[:70] or run.folder.path.name
        labelled[f"{number}: {label}"] = run
        rows[number] = own | figures | {"folder": run.folder.path}
    shared = {key: value for key, value in flats[0].items() if key not in varied}
    return {
        "title": f"{len(runs)} runs compared",
        "conclusion": _energy_range(runs),
        "unfinished": not all(run.folder.is_finished(run.rounds) for run in runs),
        "runs": rows,
        "columns": columns_of(rows.values()),
        "charts": comparison_charts(labelled),
        "settings": beside_defaults(shared, any_wrapped),
    }


def _setting_label(setting: tuple[str, object]) -> str:
    """Label a run by a setting. A word is clear by itself, but a number needs its key."""
    key, value = setting
    return value if isinstance(value, str) else f"{key}={'null' if value is None else value}"


def _energy_range(runs: Sequence[RunSummary]) -> str:
    """Describe the runs that spent the least and the most energy, and what each achieved."""
    begun = [number for number, run in enumerate(runs) if run.rounds]
    if not begun:
        return "No round has ended yet."

    def described(number: int) -> str:
        summary, metrics = runs[number].figures, runs[number].folder.task.metrics[:1]
        score = "".join(f"{metric.label} {metric.shown(summary)} after " for metric in metrics)
        rounds = counted(summary["rounds"], "round")
        spent = si(total_energy_j(summary), "J") + runs[number].guess_mark
        return f"{spent} (run {number}, {score}{rounds})"

    begun.sort(key=lambda number: total_energy_j(runs[number].figures))
    if len(begun) == 1:
        return f"Only one run has begun, and its nodes have spent {described(begun[0])}."
    return f"The nodes' total energy ranges from {described(begun[0])} to {described(begun[-1])}."


def _figures(run: RunSummary) -> dict[str, Any]:
    folder, summary = run.folder, run.figures
    if not summary["rounds"]:
        return {"rounds done": 0}
    figures = {"rounds done": summary["rounds"]}
    figures |= {metric.label: metric.shown(summary) for metric in folder.task.metrics}
    if not summary["participants"]:
        figures["note"] = "nothing was trained"
    if has_trivial(folder, summary):
        for metric in folder.task.metrics:
            figures[f"trivial {metric.label}"] = metric.shown(summary, TRIVIAL)
        if sentence := shortfall(folder, summary):
            figures["note"] = sentence
    if "scored_machines" in summary:
        figures["machines scored"] = summary["scored_machines"]
    if summary["diverged"]:
        figures["diverged"] = "yes"
    figures["participants"] = f"{summary['participants']:.1f}"
    figures["total energy"] = si(total_energy_j(summary), "J") + run.guess_mark
    figures |= {name: si(summary[column], "J") for column, name in ENERGIES.items()}
    if run.guess_mark:
        figures["computation"] += " (a guess)"
    charged, true = si(summary["payload_bits"], "bit"), si(summary["update_bits"], "bit")
    return figures | {"charged of true size": f"{charged} of {true}"}
