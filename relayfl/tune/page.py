"""Write tune.html, which shows the winner beside the user's settings."""

from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path
from statistics import fmean

from common.files import Row
from common.learning.task import Metric
from common.settings import Settings
from common.wording import si
from relayfl.report.charts import Chart, chart
from relayfl.report.page import beside_defaults, shown_settings, write_page
from relayfl.report.style import PALETTE
from relayfl.terminal.summary import computation
from relayfl.tune.recipe import as_text
from relayfl.tune.verdict import Side, Verdict, ending_of
from server.energy.accounting import ENERGIES, total_energy_j
from server.records.folder import RunFolder

Runs = Mapping[str, list[RunFolder]]
"""These are the run folders of each side, by the side's label."""

_METHOD = (
    "The recipe was chosen on validation samples from the training data. The figures and charts "
    "are from other seeds, on the test set.",
    "Each change was taken back for one run on validation samples, so small gaps are chance.",
)


def write_tune_page(verdict: Verdict, tuned: Settings, findings: Row, folder: Path) -> Path:
    """Write the page into the search's folder, and return its path."""
    sides = {"your settings": verdict.baseline}
    if verdict.winner:
        sides["tuned" if verdict.is_better else "the search's best"] = verdict.tuned
    folders = {label: folders_of(side, folder) for label, side in sides.items()}
    runs = {label: own for label, own in folders.items() if own}
    charts = []
    if runs:
        charts = [_curves(runs, verdict.metric, tuned.target_accuracy), _parts(runs), _times(runs)]
    trials = [
        {"Trial": number, "Recipe": as_text(trial.recipe)}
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
        "settings": beside_defaults(shown_settings(tuned)),
    }
    write_page(content, folder / "tune.html")
    return folder / "tune.html"


def _curves(runs: Runs, metric: Metric, target: float | None) -> Chart:
    traces = [
        {
            "name": label,
            "legendgroup": label,
            "showlegend": number == 0,
            "x": list(accumulate(map(total_energy_j, rounds))),
            "y": [row[metric.column] for row in rounds],
            "mode": "lines+markers",
            "marker": {"size": 4},
            "line": {"color": colour, "width": 1},
        }
        for (label, own), colour in zip(runs.items(), PALETTE, strict=False)
        for number, rounds in enumerate(run.rows("rounds") for run in own)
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


def _parts(runs: Runs) -> Chart:
    traces = []
    for (label, own), colour in zip(runs.items(), PALETTE, strict=False):
        parts_j = [_mean_total(own, column) for column in ENERGIES]
        bars = {"type": "bar", "name": label, "x": list(ENERGIES.values()), "y": parts_j}
        traces.append(bars | {"text": [si(j, "J") for j in parts_j], "marker": {"color": colour}})
    return chart("Where the joules go", traces, "", "mean energy of a run (J)", showlegend=True)


def _times(runs: Runs) -> Chart:
    times_s = [_mean_total(own, "duration_s") for own in runs.values()]
    bars = {"type": "bar", "x": list(runs), "y": times_s, "text": [si(s, "s") for s in times_s]}
    traces = [bars | {"marker": {"color": PALETTE[: len(runs)]}}]
    return chart("The time that a run takes on the floor", traces, "", "mean emulated time (s)")


def folders_of(side: Side, out: Path) -> list[RunFolder]:
    """Return the folders of a side's runs that played at least one round."""
    return [RunFolder(out / "runs" / name) for name, run in side.runs.items() if run.rounds]


def _mean_total(folders: list[RunFolder], column: str) -> float:
    """Return the sum of a column of rounds.csv, as a mean over the runs."""
    return fmean(sum(row[column] for row in folder.rows("rounds")) for folder in folders)


def caveats(folders: list[RunFolder]) -> dict[str, str]:
    """Return notes on how far the runs' energy can be trusted, by topic."""
    if not folders:
        return {}
    compute_j = _mean_total(folders, "compute_energy_j")
    found = {"Computation": computation(compute_j, folders[0].facts["processors"])}
    if idle_j := fmean(map(_sitting_out_j, folders)):
        found["Not counted"] = (
            f"{si(idle_j, 'J')} more, if nodes stay on in rounds that they sit out"
        )
    return found


def _sitting_out_j(folder: RunFolder) -> float:
    """Return the energy that nodes would draw if they stayed on in rounds that they sit out."""
    scenario = folder.scenario()
    idle_w = dict(zip(scenario.names, scenario.processors.idle_w.tolist(), strict=True))
    charged = {
        (row["round"], row["node"])
        for row in folder.rows("nodes")
        if row["idle_energy_j"] or row["compute_energy_j"]
    }
    return sum(
        own_w * row["duration_s"]
        for row in folder.rows("rounds")
        for name, own_w in idle_w.items()
        if (row["round"], name) not in charged
    )
