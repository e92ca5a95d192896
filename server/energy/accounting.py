"""Account for what each node did and spent in a round. Every command adds up its energy here."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.wireless.plan import ES, delivered, gathered, packet_count
from common.wireless.pricing import PacketCost, price_packet
from server.energy.overhead import Overhead, ScoringCost, broadcasts, overhead, scoring_cost
from server.round.outcome import NodeReport, Outcome
from server.round.planning import Round

ENERGIES = {
    "transmit_energy_j": "uplink",
    "compute_energy_j": "computation",
    "idle_energy_j": "waiting",
    "overhead_energy_j": "overhead",
}
"""This maps the column of each part of a round's energy to its name for people."""


def total_energy_j(row: Mapping[str, Any]) -> Any:
    return sum(row[column] for column in ENERGIES)


@dataclass(frozen=True)
class RoundResult:
    """This is what each node did and spent in a round.

    Unless noted, arrays are over the candidates.
    """

    round: Round
    worked: Mask
    served: Mask
    """This marks the nodes whose update reached the ES."""
    packets: Indices
    smaller: Mapping[int, list[PacketCost]]
    """These are all the packets of each candidate that sent one below the planned size."""
    airtime_s: Vector
    link_j: Vector
    """This is the energy of the node's own link, including its relay's listening."""
    radio_j: Vector
    """These are the same joules by whose battery paid them, for sending and for listening to
    children.
    """
    compute_j: Vector
    overhead: Overhead
    scoring: ScoringCost
    has_model: Mask
    """This marks the nodes of the floor that trained or scored, and so hold the round's model."""
    present: Mask
    """This marks the nodes of the floor that were candidates, or that scored."""
    idle_j: Vector
    """This is what each processor of the floor drew for the rest of the round."""

    @property
    def spent_j(self) -> Vector:
        """Return the energy that each node of the floor spent."""
        spent_j = self.scoring.total_j + self.idle_j
        spent_j[self.round.nodes] += self.radio_j + self.overhead.energy_j + self.compute_j
        return spent_j

    @property
    def energies_j(self) -> dict[str, float]:
        """Return the energy of all nodes, by the columns of `ENERGIES`."""
        return {
            "transmit_energy_j": float(self.link_j.sum()),
            "compute_energy_j": float(self.compute_j.sum() + self.scoring.compute_j.sum()),
            "overhead_energy_j": float(self.overhead.energy_j.sum() + self.scoring.listen_j.sum()),
            "idle_energy_j": float(self.idle_j.sum()),
        }

    @property
    def carried(self) -> Indices:
        """Return how many updates reached the ES from or through each candidate."""
        return gathered(self.round.plan.parent, self.served.astype(np.intp))

    def statuses(self) -> list[str]:
        round_, planned = self.round, self.round.plan.taking_part
        verdicts = {  # the first that applies
            "aggregated": self.served,
            "unreachable": ~planned & ~round_.scenario.reachable(round_.measurement.state),
            "not_scheduled": ~planned,
            "failed": ~self.worked,
            "late": round_.late,
            "lost": round_.lost,
        }
        return np.select(list(verdicts.values()), list(verdicts), "undelivered").tolist()


def as_planned(round_: Round) -> Outcome:
    """Return the outcome if no node fails. A deferred update is served, since it comes later."""
    plan, nodes = round_.plan, round_.nodes
    packets = packet_count(plan.parent, plan.aggregate)
    heard = defaultdict[int, list[int]](list)
    for child in np.flatnonzero((plan.parent >= 0) & ~round_.lost):
        heard[plan.parent[child]].append(int(nodes[child]))
    reports = {
        int(nodes[i]): NodeReport(packets[i], heard=tuple(heard[i]))
        for i in np.flatnonzero(plan.taking_part).tolist()
    }
    served = delivered(plan.parent, round_.lost)
    if round_.scenario.settings.stragglers.late == "drop":
        served &= ~round_.late
    served_nodes = nodes[served].tolist()
    scored = np.flatnonzero(round_.scenario.scoring_cycles).tolist()
    return Outcome(reports, served=served_nodes, scored=scored, behind=_nodes_lacking_model(round_))


def _nodes_lacking_model(round_: Round) -> list[int]:
    """Return the candidates that missed the last broadcast, and so need the whole model."""
    scenario = round_.scenario
    has_all = scenario.settings.network.drawn == len(scenario.names)
    if has_all or not scenario.catch_up_bits or round_.number == 1:
        return []
    before = scenario.measure(round_.number - 1).nodes
    return [int(n) for n in np.setdiff1d(round_.nodes, before) if not scenario.scoring_cycles[n]]


def account_energy(round_: Round, outcome: Outcome | None = None) -> RoundResult:
    """Price a round. A node is charged on evidence: its reply, or its relay's word."""
    outcome = outcome or as_planned(round_)
    plan, cost, nodes = round_.plan, round_.cost, round_.nodes
    heard = [child for report in outcome.reports.values() for child in report.heard]
    claimed = dict.fromkeys([*heard, *outcome.served], 1)
    claimed |= {node: report.packets for node, report in outcome.reports.items()}
    worked = np.isin(nodes, list(claimed))

    planned_packets = packet_count(plan.parent, plan.aggregate)
    packets = np.minimum(np.array([claimed.get(n, 0) for n in nodes], np.intp), planned_packets)
    share = packets / np.maximum(planned_packets, 1)
    relay = plan.parent.clip(0)
    airtime_s = share * plan.airtime_s
    send_j = share * cost.send_j
    listen_j = share * cost.listen_j * worked[relay]
    slot_s = plan.airtime_s.copy()  # a silent node's slot passes unused
    smaller = _price_short_packets(round_, outcome, worked)
    for index, own in smaller.items():
        _, own_s, send_j[index], listen_j[index] = np.sum(own, axis=0)
        slot_s[index] -= airtime_s[index] - own_s
        airtime_s[index] = own_s
    floor = np.arange(len(round_.scenario.names))
    scored = np.isin(floor, outcome.scored)
    has_model = scored | np.isin(floor, nodes[worked])
    sent = broadcasts(round_, has_model & np.isin(floor, outcome.behind))
    scoring = scoring_cost(round_, sent, scored, worked)
    scoring_s = float(scoring.busy_s.max(initial=0))
    extra = overhead(round_, sent, worked, slot_s, scoring_s)

    present, busy_s = scored.copy(), scoring.busy_s.copy()
    present[nodes] = True
    trained = worked & plan.taking_part
    busy_s[nodes[trained]] += round_.measurement.state.cycles[trained] / plan.cpu_hz[trained]
    idle_s = present * np.maximum(extra.duration_s - busy_s, 0)
    return RoundResult(
        round=round_,
        worked=worked,
        served=np.isin(nodes, outcome.served),
        packets=packets,
        smaller=smaller,
        airtime_s=airtime_s,
        link_j=send_j + listen_j,
        radio_j=send_j + np.bincount(relay, listen_j, len(nodes)),
        compute_j=worked * cost.compute_j,
        overhead=extra,
        scoring=scoring,
        has_model=has_model,
        present=present,
        idle_j=round_.scenario.processors.idle_w * idle_s,
    )


def _price_short_packets(
    round_: Round, outcome: Outcome, worked: Mask
) -> dict[int, list[PacketCost]]:
    """Price, at the planned power, the packets of each candidate that sent a short one."""
    plan, state, radio = round_.plan, round_.measurement.state, round_.scenario.settings.radio
    found = {}
    for index, node in enumerate(round_.nodes.tolist()):
        sizes = outcome.reports[node].bits if node in outcome.reports else ()
        if not plan.ideal and any(bits < state.payload_bits for bits in sizes):
            parent, power_w = plan.parent[index], plan.power_w[[index]]
            link = state.links(radio, ([index], [parent]))
            is_heard = parent != ES and worked[parent]
            found[index] = [
                price_packet(state.modem(radio, bits), link, power_w, is_heard) for bits in sizes
            ]
    return found
