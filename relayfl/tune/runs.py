"""What the folders of the runs on the test set add to the verdict."""

from pathlib import Path
from statistics import fmean

from common.wording import si
from relayfl.terminal.summary import computation
from relayfl.tune.verdict import Side
from server.records.folder import RunFolder


def folders_of(side: Side, out: Path) -> list[RunFolder]:
    return [RunFolder(out / "runs" / name) for name, run in side.runs.items() if run.rounds]


def mean_total(folders: list[RunFolder], column: str) -> float:
    """Of a column of rounds.csv, for each run."""
    return fmean(sum(row[column] for row in folder.rows("rounds")) for folder in folders)


def caveats(folders: list[RunFolder]) -> dict[str, str]:
    """How far a run's energy can be trusted."""
    if not folders:
        return {}
    compute_j = mean_total(folders, "compute_energy_j")
    found = {"Computation": computation(compute_j, folders[0].facts["processors"])}
    if idle_j := fmean(map(_sitting_out_j, folders)):
        found["Not counted"] = (
            f"{si(idle_j, 'J')} more, if nodes stay on in rounds that they sit out"
        )
    return found


def _sitting_out_j(folder: RunFolder) -> float:
    """Drawing fewer nodes saves this only if the others sleep, or are on for other work."""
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
