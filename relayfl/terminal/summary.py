"""Summarise a run in figures and in words, for the terminal, the report and a sweep's table."""

import math
from collections import Counter
from collections.abc import Mapping
from statistics import fmean

import numpy as np

from common.files import Row
from common.learning.task import TRIVIAL
from common.wording import counted, listed, si
from relayfl.terminal.comparison import comparisons, has_trivial, shortfall, trivial_answer
from server.energy.accounting import ENERGIES, total_energy_j
from server.records.folder import RunFolder
from server.records.rows import GUESSED
from server.round.ledger import jain_index

COMPARED = {"one_hop": "one hop", "optimal": "optimal"}


class RunSummary:
    """This is a run as it stands now, read once so that all parts of a report agree.

    `figures` are the last metrics, the total energies and the mean counts.
    `rounds` and `scores` are the rows of those CSV files.
    `guess_mark` goes after any figure or title that includes computation. It is empty unless a
    wrapped app's computation was guessed.
    """

    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.rounds = folder, folder.rows("rounds")
        self.figures = _figures(folder, self.rounds)
        # An older folder has no such column, and always guessed.
        is_guessed = folder.is_wrapped and any(row.get(GUESSED, True) for row in self.rounds)
        self.guess_mark = " (computation is a guess)" if is_guessed else ""
        has_scores = folder.manifest.nodes_score and self.figures.get("participants")
        self.scores = folder.rows("scores") if has_scores else []

    def latest_scores(self) -> list[Row]:
        """Return each machine's score in the last round that has any, with the worst first."""
        latest = [row for row in self.scores if row["round"] == self.scores[-1]["round"]]
        task = self.folder.task
        return sorted(latest, key=lambda row: task.headline.sign * row[task.headline.column])


def _figures(folder: RunFolder, rounds: list[Row]) -> Row:
    if not rounds:
        return {"rounds": 0}
    columns = {column: [row[column] for row in rounds] for column in rounds[0]}
    summary: Row = {"rounds": len(rounds)}
    is_trained = any(columns["participants"])
    for metric in folder.task.metrics:
        for column in {metric.column} | ({TRIVIAL + metric.column} & columns.keys()):
            given = [value for value in columns.pop(column, []) if value is not None]
            summary[column] = given[-1] if given else math.nan  # a round may have no score
            if not is_trained:  # an untrained model's score is no result
                summary[column] = None
    summary["diverged"] = folder.has_diverged(rounds[-1])
    for column, values in columns.items():
        if column.endswith("participants") or column in ("relays", "planned"):
            summary[column] = fmean(values)
        elif column.endswith("_j") or column in ("late", "lost", "wall_s"):
            summary[column] = sum(values)
    nodes = folder.rows("nodes")
    summary["candidates"] = sum(row["status"] != "not_drawn" for row in nodes) / len(rounds)
    turns = Counter(row["node"] for row in nodes if row["status"] == "aggregated")
    # An app's federation may leave places of the floor empty.
    seen = {row["node"] for row in nodes}
    count = len(seen) if folder.is_wrapped else folder.settings.network.nodes
    shares = np.pad(np.array(list(turns.values()), float), (0, count - len(turns)))
    emptied = (row["round"] for row in rounds if row["empty_batteries"])
    summary |= {"jain_index": jain_index(shares), "first_empty_round": next(emptied, None)}
    if folder.manifest.nodes_score:  # of the round that the metrics are from
        scored = [row for row in rounds if row["scored_machines"]] or rounds
        summary |= {key: scored[-1][key] for key in ("scored_machines", "scored_samples")}
    return summary | {key: folder.facts[key] for key in ("payload_bits", "update_bits")}


def _mean(count: float, noun: str = "") -> str:
    """Format a mean count: '1 relay', but '1.0 relays' for a mean that is only near 1."""
    if count == round(count):
        return counted(round(count), noun) if noun else f"{count:,.0f}"
    return f"{count:,.1f} {noun}s" if noun else f"{count:,.1f}"


def _share(part: float) -> str:
    if 0 < part < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < part < 1 else f"{part:.0%}"


def by_part(energies_j: Mapping[str, float]) -> str:
    """Format the energies of `ENERGIES`, as in '191 J: computation 165 J, waiting 26 J'."""
    parts = sorted(((energies_j[column], name) for column, name in ENERGIES.items()), reverse=True)
    named = ", ".join(f"{name} {si(part_j, 'J')}" for part_j, name in parts if part_j)
    return si(total_energy_j(energies_j), "J") + (f": {named}" if named else "")


def computation(energy_j: float, error_factors: Mapping[str, float | None]) -> str:
    """Format the energy of computation, with its processors and how far it can be trusted."""
    text, names = si(energy_j, "J"), listed(error_factors)
    if not names or not energy_j:
        return text
    if names == "paper":
        return f"{text} on the paper's processor; a real one, such as cpu=pi4, takes far more"
    if None in error_factors.values():
        return f"{text} on {names}; its error is not known"
    factor = max(filter(None, error_factors.values()))
    return f"{text} on {names}; likely {si(energy_j / factor, 'J')} to {si(energy_j * factor, 'J')}"


def _last_metrics(run: RunSummary) -> dict[str, str]:
    """Format each metric's last value, with its round if that was not the last round."""
    shown = {}
    for metric in run.folder.task.metrics:
        seen = [row["round"] for row in run.rounds if row.get(metric.column) is not None]
        if seen and run.figures["participants"]:
            when = f" (round {seen[-1]})" if seen[-1] < len(run.rounds) else ""
            shown[metric.label] = metric.shown(run.figures) + when
    return shown


def _coverage(folder: RunFolder, summary: Row) -> str:
    return f"{summary['scored_machines']} of {counted(folder.settings.network.nodes, 'machine')}"


def conclusion(run: RunSummary) -> str:
    """Say in a paragraph what the run achieved, what that cost, and what relaying was worth."""
    folder, summary = run.folder, run.figures
    if not summary["rounds"]:
        return "No round has ended yet."
    rounds, spent_j = counted(summary["rounds"], "round"), total_energy_j(summary)
    headline = next(iter(_last_metrics(run).items()), None)
    if not summary["participants"]:
        outcome = f"Nothing was trained. In {rounds}, no update reached the ES, and the nodes spent"
    elif summary["diverged"]:
        outcome = f"Training diverged within {rounds}, in which the nodes spent"
    elif headline:
        where = f" on {_coverage(folder, summary)}" if "scored_machines" in summary else ""
        outcome = f"After {rounds}, {headline[0]} is {headline[1]}{where}, and the nodes have spent"
    else:
        outcome = f"In {rounds}, the nodes spent"
    parts = sorted(((summary[column], name) for column, name in ENERGIES.items()), reverse=True)
    shares = ", ".join(f"{_share(part / spent_j)} on {name}" for part, name in parts if part)
    text = f"{outcome} {si(spent_j, 'J')} in all{run.guess_mark}"
    text += f": {shares}." if shares else "."
    if uncharged := folder.facts.get("uncharged"):
        text += f" {uncharged}"
    if has_trivial(folder, summary):
        beside = f"For comparison, {trivial_answer(folder, summary)}."
        text = f"{shortfall(folder, summary)} {text} {beside}".strip()
    if summary["participants"] and summary["payload_bits"] != summary["update_bits"]:
        charged, true = (si(summary[key], "bit") for key in ("payload_bits", "update_bits"))
        text += f" That charges {charged} for an update of {true}."
    if not (summary["relays"] and summary.get("one_hop_participants") is not None):
        return text
    # Plan against plan: what one hop would then have lost or delivered is not known.
    direct, ours = summary["one_hop_participants"], summary["planned"]
    uplink_j, ours_j = summary["one_hop_energy_j"], summary["planned_energy_j"]
    if direct == ours:
        whom = "as many nodes"
    else:
        whom = f"{_mean(direct, 'node')} a round instead of {_mean(ours)}"
    text += f" Without relays, the plans would have admitted {whom}, "
    text += f"for {si(uplink_j, 'J')} of uplink energy instead of {si(ours_j, 'J')}."
    if folder.settings.uplink.relay_overhead:
        text += " Relaying also adds to the overhead."
    return text


def findings(run: RunSummary) -> dict[str, str]:
    """Return the lines of the summary, by their headings."""
    folder, summary, settings = run.folder, run.figures, run.folder.settings
    if not summary["rounds"]:
        return {"Rounds": f"none of {settings.rounds} finished yet"}
    found = {label[0].upper() + label[1:]: text for label, text in _last_metrics(run).items()}
    done = f"{summary['rounds']} of {counted(settings.rounds, 'round')}"
    if summary["diverged"]:
        done += "; training has diverged, so lower train.learning_rate"
    headline = next(iter(found), None)
    if headline:
        found[headline] += f" after {done}"
    elif summary["participants"]:
        found["Rounds"] = done
    else:
        found["Result"] = f"nothing was trained: no update reached the ES in {done}"
    found |= comparisons(folder, summary)
    if cautions := folder.facts.get("cautions"):
        found["Caution"] = " ".join(cautions)
    if "scored_machines" in summary:
        held_out = counted(summary["scored_samples"], "held-out sample")
        found["Scored on"] = f"{_coverage(folder, summary)}, with {held_out}"
    for row in run.latest_scores()[:1]:
        metric = folder.task.headline
        found["Worst machine"] = f"{row['node']}: {metric.label} {metric.shown(row)}"
    mark = run.guess_mark
    found |= {
        "Participants": f"{_mean(summary['participants'])} of {_mean(summary['candidates'])} "
        f"a round, with {_mean(summary['relays'], 'relay')}",
        "Total energy": si(total_energy_j(summary), "J") + mark,
        "A round's energy": by_part({c: summary[c] / summary["rounds"] for c in ENERGIES}) + mark,
        "Uplink energy": f"{si(summary['transmit_energy_j'], 'J')} ({settings.scheduler.label})",
    }
    for name, words in COMPARED.items():
        if f"{name}_energy_j" in summary:
            found[f"With {words}"] = (
                f"{si(summary[f'{name}_energy_j'], 'J')} for "
                f"{_mean(summary[f'{name}_participants'], 'planned participant')} a round"
            )
    found["Computation"] = computation(summary["compute_energy_j"], folder.facts["processors"])
    if mark:
        found["Computation"] = f"a guess: {found['Computation']}"
    if summary["idle_energy_j"]:
        found["Waiting"] = f"{si(summary['idle_energy_j'], 'J')} while processors were idle"
    if "scoring_energy_j" in summary:
        found["Scoring"] = f"{si(summary['scoring_energy_j'], 'J')} of the total"
    if summary["overhead_energy_j"]:
        found["Overhead"] = f"{si(summary['overhead_energy_j'], 'J')} of pilots, downlink and sleep"
    found["Payload"] = (
        f"{si(summary['payload_bits'], 'bit')} charged; "
        f"the encoded update is {si(summary['update_bits'], 'bit')}"
    )
    if summary["planned"] > summary["participants"]:
        found["Not delivered"] = (
            f"{summary['planned'] - summary['participants']:.1f} of {summary['planned']:.1f} "
            f"planned a round; in all {summary['late']} late and "
            f"{counted(summary['lost'], 'packet')} lost"
        )
    if summary["participants"]:
        found["Fairness"] = f"Jain's index of participation is {summary['jain_index']:.3f}"
    if folder.has_batteries:
        first = summary["first_empty_round"]
        found["Batteries"] = f"the first ran empty in round {first}" if first else "none is empty"
    return found


def describe(folder: RunFolder) -> str:
    """Return the summary that the terminal shows when a run ends."""
    lines = findings(RunSummary(folder)) | {"Run folder": str(folder.path)}
    return "\n".join(f"{topic:<16} {text}" for topic, text in lines.items())
