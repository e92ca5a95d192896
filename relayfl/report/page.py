"""One HTML file that works offline: a run's report, or a comparison of runs."""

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
from relayfl.config.overrides import is_idle
from relayfl.report.charts import comparison_charts, floor_data, run_charts
from relayfl.terminal.comparison import has_trivial, shortfall
from relayfl.terminal.summary import (
    conclusion,
    findings,
    guess_mark,
    is_guessed,
    latest_scores,
    summarise,
)
from server.energy.accounting import ENERGIES, total_energy_j
from server.records.folder import RunFolder

_MOST_EVENTS = 200
_MOST_VARIED = 4
"""Settings that can name a run, and still leave its figures in sight."""


def report_on(paths: Sequence[Path], output: Path | None) -> Path:
    """Each path is a run folder, or a sweep or study with run folders below it."""
    found: dict[Path, None] = {}
    for path in paths:
        # Shorter paths first, so that a sweep's job 2 comes before job 10.
        tables = sorted(path.resolve().rglob("rounds.csv"), key=lambda p: (len(str(p)), p))
        if not tables:
            raise InputError(f"{path} holds no run")
        found |= dict.fromkeys(table.parent for table in tables)
    if output is None:
        output = paths[0] / "report.html" if len(paths) == 1 else Path("comparison.html")
    write_report([RunFolder(path) for path in found], output)
    return output.absolute()


def write_run_report(folder: RunFolder) -> None:
    write_report([folder], folder.path / "report.html")


def write_report(folders: Sequence[RunFolder], output: Path) -> None:
    write_page(_one_run(folders[0]) if len(folders) == 1 else _several_runs(folders), output)


def write_page(content: Mapping[str, Any], output: Path) -> None:
    content = {"floor": None, "tables": {}, "appendices": {}, **content}
    # They end in .md because a Flower app bundle leaves out .html and .js files.
    assets = files("relayfl.report")
    source = (assets / "page.html.md").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    script = (assets / "page.js.md").read_text("utf-8")
    page = template.render(content, plotly=get_plotlyjs(), script=script)
    write_atomically(output, utf8(page))


def _flat(settings: Settings) -> dict[str, Any]:
    return {k: v for k, v in flat(settings).items() if k not in ("out", "json", "draw", "round")}


def settings_shown(settings: Settings) -> list[tuple[str, Any, bool]]:
    """Each key, its value, and whether that differs from the default."""
    defaults = _flat(Settings())
    return [(key, value, value != defaults[key]) for key, value in _flat(settings).items()]


def _one_run(folder: RunFolder) -> dict[str, Any]:
    settings = folder.settings
    events = folder.rows("events")
    floor = f"{counted(settings.network.nodes, 'node')}, {settings.channel.name}"
    title = f"{settings.scheduler.label} on {floor}"
    summary, facts = summarise(folder), folder.facts
    notes = []
    if folder.is_wrapped:
        notes = [
            "The relay hop was emulated at the server.",
            facts["relaying"],
            *facts["assumptions"],
        ]
    return {
        "title": f"{facts['strategy']} with {title}" if folder.is_wrapped else title,
        "conclusion": conclusion(folder, summary),
        "notes": notes,
        "unfinished": not folder.is_finished(),
        "findings": findings(folder, summary),
        "floor": None if settings.scheduler.name == "ideal" else floor_data(folder),
        "charts": run_charts(folder),
        "tables": {"Each machine's score": _machine_scores(folder)},
        "events": events[:_MOST_EVENTS],
        "more_events": len(events[_MOST_EVENTS:]),
        "settings": [
            shown
            for shown in settings_shown(settings)
            if not (folder.is_wrapped and is_idle(shown[0]))
        ],
    }


def _machine_scores(folder: RunFolder) -> list[Row]:
    """The worst first, and then those without a score, with the reason."""
    rows = []
    for row in latest_scores(folder):
        scores = {metric.title: metric.shown(row) for metric in folder.task.metrics}
        metric = folder.task.headline
        if (trivial := row.get(TRIVIAL + metric.column)) is not None:
            scores[f"Trivial {metric.label}"] = metric.shown({metric.column: trivial})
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


def _several_runs(folders: Sequence[RunFolder]) -> dict[str, Any]:
    flats = [_flat(folder.settings) for folder in folders]
    for values, folder in zip(flats, folders, strict=True):
        for group, key in (("network", "layout"), ("channel", "file"), ("network", "walls")):
            values[f"{group}.{key}"] = folder.config[group].get(key)  # not the run's own copy
    if any(folder.is_wrapped for folder in folders):
        for values, folder in zip(flats, folders, strict=True):
            values["strategy"] = folder.facts.get("strategy", "relayfl")
    varied = [key for key in flats[0] if any(values[key] != flats[0][key] for values in flats)]
    runs, rows, summaries = {}, {}, [summarise(folder) for folder in folders]
    for number, (values, folder) in enumerate(zip(flats, folders, strict=True)):
        own = {key: values[key] for key in varied}
        label = ", ".join(map(_named, own.items()))
        figures = _figures(folder, summaries[number])
        if len(own) > _MOST_VARIED:
            label, own = "", figures | own
        label = label[:70] or folder.path.name
        runs[f"{number}: {label}"] = folder
        rows[number] = own | figures | {"folder": folder.path}
    defaults = _flat(Settings())
    return {
        "title": f"{len(runs)} runs compared",
        "conclusion": _verdict(folders, summaries),
        "unfinished": not all(folder.is_finished() for folder in folders),
        "runs": rows,
        "columns": columns_of(rows.values()),
        "charts": comparison_charts(runs),
        "settings": [
            (key, value, value != defaults.get(key))
            for key, value in flats[0].items()
            if key not in varied and not (is_idle(key) and any(f.is_wrapped for f in folders))
        ],
    }


def _named(setting: tuple[str, object]) -> str:
    """A word speaks for itself, and a number does not."""
    key, value = setting
    return value if isinstance(value, str) else f"{key}={'null' if value is None else value}"


def _verdict(folders: Sequence[RunFolder], summaries: Sequence[Row]) -> str:
    """The cheapest and the dearest run, with what each got for it."""
    begun = [number for number, summary in enumerate(summaries) if summary["rounds"]]
    if not begun:
        return "No round has ended yet."

    def told(number: int) -> str:
        summary, metrics = summaries[number], folders[number].task.metrics[:1]
        score = "".join(f"{metric.label} {metric.shown(summary)} after " for metric in metrics)
        rounds = counted(summary["rounds"], "round")
        spent = si(total_energy_j(summary), "J") + guess_mark(folders[number])
        return f"{spent} (run {number}, {score}{rounds})"

    begun.sort(key=lambda number: total_energy_j(summaries[number]))
    if len(begun) == 1:
        return f"Only one run has begun, and its nodes have spent {told(begun[0])}."
    return f"The nodes' total energy ranges from {told(begun[0])} to {told(begun[-1])}."


def _figures(folder: RunFolder, summary: Row) -> dict[str, Any]:
    if not summary["rounds"]:
        return {"rounds done": 0}
    figures = {"rounds done": summary["rounds"]}
    figures |= {metric.label: metric.shown(summary) for metric in folder.task.metrics}
    if not summary["participants"]:
        figures["note"] = "nothing was trained"
    if has_trivial(folder, summary):
        for metric in folder.task.metrics:
            trivial = {metric.column: summary[TRIVIAL + metric.column]}
            figures[f"trivial {metric.label}"] = metric.shown(trivial)
        if sentence := shortfall(folder, summary):
            figures["note"] = sentence
    if "scored_machines" in summary:
        figures["machines scored"] = summary["scored_machines"]
    if summary["diverged"]:
        figures["diverged"] = "yes"
    figures["participants"] = f"{summary['participants']:.1f}"
    figures["total energy"] = si(total_energy_j(summary), "J") + guess_mark(folder)
    figures |= {name: si(summary[column], "J") for column, name in ENERGIES.items()}
    if is_guessed(folder):
        figures["computation"] += " (a guess)"
    charged, true = si(summary["payload_bits"], "bit"), si(summary["update_bits"], "bit")
    return figures | {"charged of true size": f"{charged} of {true}"}
