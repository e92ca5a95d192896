"""tune.html: the winner beside the user's settings."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from statistics import fmean

from common.files import Row
from common.learning.task import Metric
from common.settings import Settings
from common.wording import si
from relayfl.report.charts import Chart, chart
from relayfl.report.page import settings_shown, write_page
from relayfl.report.style import PALETTE
from relayfl.terminal.summary import computation
from relayfl.tune.recipe import as_text
from relayfl.tune.verdict import Side, Verdict, ending_of
from server.records.folder import RunFolder
from server.round.accounting import ENERGIES, total_energy_j

Runs = Mapping[str, Sequence[list[Row]]]
"""For each side, the rounds of each of its runs."""

_METHOD = (
    "The recipe was chosen on validation samples from the training data. The figures and charts "
    "are from other seeds, on the test set.",
    "Energy is the nodes', as emulated. A node pays no waiting in a round that it sits out.",
    "Each change was taken back for one run on validation samples, so small gaps are chance.",
)


def write_tune_page(verdict: Verdict, tuned: Settings, findings: Row, folder: Path) -> Path:
    sides = {"your settings": verdict.baseline}
    if verdict.winner:
        sides["tuned" if verdict.is_better else "the search's best"] = verdict.tuned
    folders = {label: _folders(side, folder) for label, side in sides.items()}
    runs = {label: [run.rows("rounds") for run in own] for label, own in folders.items() if own}
    charts = []
    if runs:
        charts = [_curves(runs, verdict.metric, tuned.target_accuracy), _parts(runs), _times(runs)]
    if chosen := _folders(verdict.chosen, folder):
        spent_j = fmean(sum(r["compute_energy_j"] for r in run.rows("rounds")) for run in chosen)
        findings = findings | {"Computation": computation(spent_j, chosen[0].facts["processors"])}
    trials = [
        {"Trial": number, "Recipe": as_text(trial.recipe) or "your settings"}
        | {"On each seed": "; ".join(ending_of(each, verdict.metric) for each in trial.attempts)}
        for number, trial in enumerate(verdict.journal.trials, 1)
    ]
    content = {
        "title": "The least energy to the target",
        "conclusion": verdict.headline(),
        "findings": findings,
        "notes": _METHOD,
        "tables": {"Which changes mattered": verdict.what_mattered()},
        "charts": charts,
        "appendices": {"Trials, on validation samples": trials},
        "settings": settings_shown(tuned),
    }
    write_page(content, folder / "tune.html")
    return folder / "tune.html"


def _folders(side: Side, folder: Path) -> list[RunFolder]:
    return [RunFolder(folder / "runs" / name) for name, run in side.runs.items() if run.rounds]


def _curves(runs: Runs, metric: Metric, target: float | None) -> Chart:
    traces = [
        {
            "name": label,
            "legendgroup": label,
            "showlegend": rounds is own[0],
            "x": list(accumulate(map(total_energy_j, rounds))),
            "y": [row[metric.column] for row in rounds],
            "mode": "lines+markers",
            "marker": {"size": 4},
            "line": {"color": colour, "width": 1},
        }
        for (label, own), colour in zip(runs.items(), PALETTE, strict=False)
        for rounds in own
    ]
    goal = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": target, "y1": target}
    return chart(
        f"{metric.title} against energy, for each seed",
        traces,
        "all energy so far (J)",
        metric.axis,
        xaxis={"type": "log", "dtick": "D2"},
        shapes=[goal | {"line": {"dash": "dash", "width": 1}}],
    )


def _mean(own: Sequence[list[Row]], column: str) -> float:
    return fmean(sum(row[column] for row in rounds) for rounds in own)


def _parts(runs: Runs) -> Chart:
    traces = []
    for (label, own), colour in zip(runs.items(), PALETTE, strict=False):
        parts_j = [_mean(own, column) for column in ENERGIES]
        bars = {"type": "bar", "name": label, "x": list(ENERGIES.values()), "y": parts_j}
        traces.append(bars | {"text": [si(j, "J") for j in parts_j], "marker": {"color": colour}})
    return chart("Where the joules go", traces, "", "mean energy of a run (J)", showlegend=True)


def _times(runs: Runs) -> Chart:
    times_s = [_mean(own, "duration_s") for own in runs.values()]
    bars = {"type": "bar", "x": list(runs), "y": times_s, "text": [si(s, "s") for s in times_s]}
    traces = [bars | {"marker": {"color": PALETTE[: len(runs)]}}]
    return chart("The time that a run takes on the floor", traces, "", "mean emulated time (s)")
