"""A run in a few numbers, for the terminal, the report and sweep tables."""

from collections import Counter
from statistics import fmean

import numpy as np

from common.files import Row
from relayfl.units import si
from server.ledger import jain_index
from server.run_folder import RunFolder

COMPARED = {"one_hop": "one hop", "optimal": "optimal"}


def summarise(folder: RunFolder) -> Row:
    """Energies are totals and counts are means, over the rounds finished so far."""
    rounds = folder.table("rounds")
    if not rounds:
        return {"rounds": 0}
    columns = {column: [row[column] for row in rounds] for column in rounds[0]}
    summary: Row = {"rounds": len(rounds)}
    summary |= {metric.column: rounds[-1][metric.column] for metric in folder.task.metrics}
    summary["diverged"] = folder.has_diverged(rounds[-1])
    for column, values in columns.items():
        if column.endswith("participants") or column in ("relays", "planned"):
            summary[column] = fmean(values)
        elif column.endswith("_j") or column in ("late", "lost", "wall_s"):
            summary[column] = sum(values)
    turns = Counter(row["node"] for row in folder.table("nodes") if row["status"] == "aggregated")
    shares = np.pad(
        np.array(list(turns.values()), float), (0, folder.settings.network.nodes - len(turns))
    )
    emptied = (row["round"] for row in rounds if row["empty_batteries"])
    summary |= {"jain_index": jain_index(shares), "first_empty_round": next(emptied, None)}
    return summary | {key: folder.facts[key] for key in ("payload_bits", "update_bits")}


def findings(folder: RunFolder, summary: Row) -> dict[str, str]:
    """The summary in words."""
    settings = folder.settings
    if not summary["rounds"]:
        return {"Rounds": f"none of {settings.rounds} finished yet"}
    headline, *others = folder.task.metrics
    verdict = "; training has diverged, so lower train.learning_rate" * summary["diverged"]
    found = {
        headline.title: f"{headline.shown(summary)} "
        f"after {summary['rounds']} of {settings.rounds} rounds{verdict}",
        **{metric.title: metric.shown(summary) for metric in others},
        "Participants": f"{summary['participants']:.1f} of "
        f"{settings.network.drawn} a round, "
        f"with {summary['relays']:.1f} relays",
        "Uplink energy": f"{si(summary['transmit_energy_j'], 'J')} ({settings.scheduler.label})",
    }
    for name, words in COMPARED.items():
        if f"{name}_energy_j" in summary:
            found[f"With {words}"] = (
                f"{si(summary[f'{name}_energy_j'], 'J')} for "
                f"{summary[f'{name}_participants']:.1f} planned participants a round"
            )
    found["Computation"] = si(summary["compute_energy_j"], "J")
    if summary["overhead_energy_j"]:
        found["Overhead"] = f"{si(summary['overhead_energy_j'], 'J')} of pilots, downlink and sleep"
    found["Payload"] = (
        f"{si(summary['payload_bits'], 'bit')} charged; "
        f"the encoded update is {si(summary['update_bits'], 'bit')}"
    )
    if summary["planned"] > summary["participants"]:
        found["Not delivered"] = (
            f"{summary['planned'] - summary['participants']:.1f} of {summary['planned']:.1f} "
            f"planned a round; in all {summary['late']} late and {summary['lost']} packets lost"
        )
    if summary["participants"]:
        found["Fairness"] = f"Jain's index of participation is {summary['jain_index']:.3f}"
    if settings.battery.capacity_j:
        first = summary["first_empty_round"]
        found["Batteries"] = f"the first ran empty in round {first}" if first else "none is empty"
    return found


def describe(folder: RunFolder) -> str:
    lines = findings(folder, summarise(folder)) | {"Run folder": str(folder.path)}
    return "\n".join(f"{topic:<17}{text}" for topic, text in lines.items())
