"""Define the columns of a run's CSV files, and the rows that a round adds to them."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from common.files import Row
from common.learning.task import TRIVIAL
from common.settings import Scheduler
from server.energy.accounting import RoundResult
from server.engine.rounds import PlayedRound
from server.round.ledger import Ledger
from server.round.planning import Planner, Round
from server.round.scenario import Scenario
from server.scheduling.schedule import schedule

COLUMNS = {
    "rounds": "round {scores} participants relays airtime_s transmit_energy_j "
    "compute_energy_j wall_s train_loss overhead_energy_j planned planned_energy_j late lost "
    "empty_batteries es_received_bytes",
    "links": "round node parent gain_db power_w airtime_s energy_j delivered sent lost bits "
    "error_gain_db true_gain_db",
    "nodes": "round node status cpu_hz compute_energy_j radio_energy_j overhead_energy_j charge "
    "idle_energy_j",
    "events": "round message",
}
GUESSED = "compute_is_guess"
"""This column of a wrapped app's rounds says whether its computation was guessed."""
_LAST = "duration_s idle_energy_j"
_SCORED = "scored_machines scored_samples scoring_energy_j"
TEXT_COLUMNS = ("node", "parent", "status", "message", "name", "access_point")
_COMPARED = "one_hop_participants one_hop_energy_j optimal_participants optimal_energy_j"


def headers(scenario: Scenario, metrics: Sequence[str]) -> dict[str, list[str]]:
    scores = f"{metrics[0]} loss" if metrics else ""
    found = {name: columns.format(scores=scores).split() for name, columns in COLUMNS.items()}
    if scenario.settings.report.compare:
        found["rounds"] += _COMPARED.split()
    found["rounds"] += [*metrics[1:], *_LAST.split()]
    if scenario.settings.compression.downlink != "none":
        found["rounds"].append("caught_up")
    if scenario.site.has_rates:
        kept = (column for column in found["links"] if not column.endswith("_gain_db"))
        found["links"] = ["rate_mbps" if column == "gain_db" else column for column in kept]
    if scenario.site.trace and scenario.site.trace.always.pdr is not None:
        found["links"].append("measured_pdr")
    trivial = [TRIVIAL + metric for metric in metrics]
    if scenario.manifest.nodes_score:
        found["rounds"] += _SCORED.split()
        found["scores"] = ["round", "node", "samples", *metrics, "loss", "energy_j", *trivial]
    found["rounds"] += trivial
    return found


def is_our_column(name: str) -> bool:
    """Return whether an app's metric of this name would be mistaken for a column of rounds.csv."""
    ours = f"{COLUMNS['rounds']} {_COMPARED} {_LAST} {GUESSED}".split()
    return name in TEXT_COLUMNS or name in ours


class RoundRows:
    def __init__(self, planner: Planner = schedule) -> None:
        self._planner = planner
        self.clock_s = time.monotonic()

    def of(self, played: PlayedRound, scores: Row, events: Sequence[str]) -> dict[str, list[Row]]:
        """Return a round's rows for each file.

        `events` are all the round's, including those of `played`.
        """
        round_ = played.result.round
        row = {"round": round_.number} | played.totals | scores
        if round_.scenario.settings.report.compare:
            row |= compare(round_, played.before, self._planner)
        # From one record to the next, so that the column adds up to the run's time.
        started_s, self.clock_s = self.clock_s, time.monotonic()
        row["wall_s"] = self.clock_s - started_s
        return {
            "rounds": [row],
            "links": list(_link_rows(played.result)),
            "nodes": _node_rows(played.result, played.after),
            "events": [{"message": event} for event in events],
        }


def compare(round_: Round, ledger: Ledger, planner: Planner = schedule) -> Row:
    """Return what one hop and `optimal` would have planned on this round's channel."""
    state, settings = round_.measurement.state, round_.scenario.settings
    if settings.scheduler.name == "ris":  # they would not have the surface
        plain = round_.scenario.with_settings(replace(settings, scheduler=Scheduler()))
        absent = round_.measurement.sitting_out
        drawn = np.array([*round_.nodes, *absent], int)
        state = plain.measure(round_.number, ledger, absent, drawn).state
    row: Row = {}
    for other in (
        Scheduler(name="one_hop", power="exact"),
        Scheduler(name="optimal", power="exact", max_hops=settings.scheduler.max_hops),
    ):
        plan, cost = round_.plan, round_.cost
        if other != settings.scheduler:
            plan, cost = planner(state, replace(settings, scheduler=other))
        row[f"{other.name}_participants"] = plan.participants
        row[f"{other.name}_energy_j"] = cost.uplink_j
    return row


def _node_rows(result: RoundResult, ledger: Ledger) -> list[Row]:
    round_, scenario = result.round, result.round.scenario
    columns = {
        "cpu_hz": round_.plan.cpu_hz,
        "compute_energy_j": result.compute_j,
        "radio_energy_j": result.radio_j,
        "overhead_energy_j": result.overhead.energy_j,
    }
    rows: dict[int, Row] = {}
    for index, (node, status) in enumerate(zip(round_.nodes, result.statuses(), strict=True)):
        rows[node] = {"status": status} | {name: columns[name][index] for name in columns}
    for node, why in sorted(round_.measurement.sitting_out.items()):
        rows[node] = {"status": why} | dict.fromkeys(columns, 0)
    scoring = result.scoring
    for node in np.flatnonzero(scoring.scored).tolist():
        row = rows.setdefault(node, {"status": "not_drawn"} | dict.fromkeys(columns, 0))
        row["compute_energy_j"] += scoring.compute_j[node]
        row["overhead_energy_j"] += scoring.listen_j[node]
    left = ledger.charge(scenario.capacity_j)
    return [
        row | {"node": scenario.names[n], "charge": left[n], "idle_energy_j": result.idle_j[n]}
        for n, row in rows.items()
    ]


def _link_rows(result: RoundResult) -> Iterator[Row]:
    """Yield a row for each packet, or one for the packet that was planned and never sent."""
    round_, carried = result.round, result.carried
    plan, measurement, floor = round_.plan, round_.measurement, round_.scenario.site.floor
    for index in [] if plan.ideal else np.flatnonzero(plan.taking_part).tolist():
        hop = index, plan.parent[index]
        sent = bool(result.packets[index])
        copies = max(int(result.packets[index]), 1)
        row = {
            "node": floor.names[round_.nodes[index]],
            "parent": floor.name(round_.parent_node(index)),
            "power_w": plan.power_w[index],
            "airtime_s": result.airtime_s[index] / copies,
            "energy_j": result.link_j[index] / copies,
            "bits": measurement.state.payload_bits,
            "delivered": bool(carried[index]),
            "sent": sent,
            "lost": bool(sent and round_.lost[index]),
        }
        if measurement.state.has_rates:
            row["rate_mbps"] = measurement.state.gain[hop] / 1e6
        else:
            row["gain_db"] = _db(measurement.state.gain[hop])
            row["error_gain_db"] = _db(measurement.state.error_gain[hop])
            row["true_gain_db"] = _db(measurement.true_gain[hop])
        if measurement.pdr is not None:
            row["measured_pdr"] = measurement.pdr[hop]
        if index in result.smaller:
            for bits, airtime_s, send_j, listen_j in result.smaller[index]:
                yield row | {"bits": bits, "airtime_s": airtime_s, "energy_j": send_j + listen_j}
        else:
            yield from [row] * copies


def _db(gain: float) -> float:
    return 10 * math.log10(gain) if gain > 0 else -math.inf
