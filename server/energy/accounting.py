"""Charge a round: what each candidate did and spent. Every command adds up its energy here."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.wireless.modem import modem
from common.wireless.plan import ES, delivered, gathered, packet_count
from server.energy.downlink import broadcasts
from server.energy.overhead import Overhead, overhead
from server.energy.scoring_cost import ScoringCost, scoring_cost
from server.round.planning import Round

ENERGIES = {
    "transmit_energy_j": "uplink",
    "compute_energy_j": "computation",
    "idle_energy_j": "waiting",
    "overhead_energy_j": "overhead",
}
"""The parts of a round's energy: each one's column, and its name for people."""


def total_energy_j(row: Mapping[str, Any]) -> Any:
    return sum(row[column] for column in ENERGIES)


class NodeReport(NamedTuple):
    """What a node's reply says of its round."""

    packets: int
    loss: float = math.nan
    heard: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()
    """Of each packet, if they may be smaller than planned."""


@dataclass
class Delivery:
    """What came back to the ES, by node of the floor."""

    conduct: dict[int, NodeReport] = field(default_factory=dict)
    served: list[int] = field(default_factory=list)
    troubles: dict[int, str] = field(default_factory=dict)
    received_bytes: int = 0
    scored: list[int] = field(default_factory=list)
    behind: list[int] = field(default_factory=list)
    """The nodes that lacked the last round's model."""
    refused: list[int] = field(default_factory=list)
    """The nodes that replied with an update that the ES could not use."""


class Packet(NamedTuple):
    bits: int
    airtime_s: float
    send_j: float
    listen_j: float


@dataclass(frozen=True)
class RoundResult:
    """Arrays have an entry for each candidate."""

    round: Round
    worked: Mask
    served: Mask
    """The node's update reached the ES."""
    packets: Indices
    smaller: Mapping[int, list[Packet]]
    """All packets of each candidate that sent one below the planned size."""
    airtime_s: Vector
    link_j: Vector
    """Its own link's energy, with its relay's listening."""
    radio_j: Vector
    """The same joules by whose battery paid them: for sending, and for listening to children."""
    compute_j: Vector
    overhead: Overhead
    scoring: ScoringCost
    has_model: Mask
    """For each node of the floor: it trained or scored, and so holds the round's model."""
    present: Mask
    """For each node of the floor: it was a candidate, or it scored."""
    idle_j: Vector
    """For each node of the floor: its processor's draw for the rest of the round."""

    @property
    def spent_j(self) -> Vector:
        """For each node of the floor."""
        spent_j = self.scoring.total_j + self.idle_j
        spent_j[self.round.nodes] += self.radio_j + self.overhead.energy_j + self.compute_j
        return spent_j

    @property
    def energies_j(self) -> dict[str, float]:
        """Of all nodes, by the columns of `ENERGIES`."""
        return {
            "transmit_energy_j": float(self.link_j.sum()),
            "compute_energy_j": float(self.compute_j.sum() + self.scoring.compute_j.sum()),
            "overhead_energy_j": float(self.overhead.energy_j.sum() + self.scoring.listen_j.sum()),
            "idle_energy_j": float(self.idle_j.sum()),
        }

    @property
    def carried(self) -> Indices:
        """How many updates reached the ES from or through each candidate."""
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


def as_planned(round_: Round) -> Delivery:
    """For a round that nobody trains. A deferred update counts, since it arrives a round later."""
    plan, nodes = round_.plan, round_.nodes
    packets = packet_count(plan.parent, plan.aggregate)
    heard = defaultdict[int, list[int]](list)
    for child in np.flatnonzero((plan.parent >= 0) & ~round_.lost):
        heard[plan.parent[child]].append(int(nodes[child]))
    conduct = {
        int(nodes[i]): NodeReport(packets[i], heard=tuple(heard[i]))
        for i in np.flatnonzero(plan.taking_part).tolist()
    }
    served = delivered(plan.parent, round_.lost)
    if round_.scenario.settings.stragglers.late == "drop":
        served &= ~round_.late
    scored = np.flatnonzero(round_.scenario.scoring_cycles)
    return Delivery(conduct, nodes[served].tolist(), scored=scored.tolist(), behind=_new(round_))


def _new(round_: Round) -> list[int]:
    """The candidates that the round before did not draw, and that do not score."""
    scenario = round_.scenario
    has_all = scenario.settings.network.drawn == len(scenario.names)
    if has_all or not scenario.catch_up_bits or round_.number == 1:
        return []
    before = scenario.measure(round_.number - 1).nodes
    return [int(n) for n in np.setdiff1d(round_.nodes, before) if not scenario.scoring_cycles[n]]


def account_energy(round_: Round, delivery: Delivery | None = None) -> RoundResult:
    """Energy is charged on evidence: the node's reply, or a relay's word that it was heard."""
    delivery = delivery or as_planned(round_)
    plan, cost, nodes = round_.plan, round_.cost, round_.nodes
    heard = [child for conduct in delivery.conduct.values() for child in conduct.heard]
    claimed = dict.fromkeys([*heard, *delivery.served], 1)
    claimed |= {node: conduct.packets for node, conduct in delivery.conduct.items()}
    worked = np.isin(nodes, list(claimed))

    planned_packets = packet_count(plan.parent, plan.aggregate)
    packets = np.minimum(np.array([claimed.get(n, 0) for n in nodes], np.intp), planned_packets)
    share = packets / np.maximum(planned_packets, 1)
    relay = plan.parent.clip(0)
    airtime_s = share * plan.airtime_s
    send_j = share * cost.send_j
    listen_j = share * cost.listen_j * worked[relay]
    slot_s = plan.airtime_s.copy()  # a silent node's slot passes unused
    smaller = _smaller_packets(round_, delivery, worked)
    for index, own in smaller.items():
        _, own_s, send_j[index], listen_j[index] = np.sum(own, axis=0)
        slot_s[index] -= airtime_s[index] - own_s
        airtime_s[index] = own_s
    floor = np.arange(len(round_.scenario.names))
    scored = np.isin(floor, delivery.scored)
    has_model = scored | np.isin(floor, nodes[worked])
    sent = broadcasts(round_, has_model & np.isin(floor, delivery.behind))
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
        served=np.isin(nodes, delivery.served),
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


def _smaller_packets(round_: Round, delivery: Delivery, worked: Mask) -> dict[int, list[Packet]]:
    """By candidate. They go at the planned power."""
    plan, state, radio = round_.plan, round_.measurement.state, round_.scenario.settings.radio

    def priced(index: int, bits: int) -> Packet:
        parent, power_w = plan.parent[index], plan.power_w[[index]]
        sender, link = modem(radio, bits), state.links(radio, ([index], [parent]))
        airtime_s = sender.packet_s / sender.rate_bps_hz(link, power_w).item()
        send_w, listen_w = (np.asarray(each).item() for each in sender.draws_w(link, power_w))
        listen_j = listen_w * airtime_s if parent != ES and worked[parent] else 0.0
        return Packet(bits, airtime_s, send_w * airtime_s, listen_j)

    found = {}
    for index, node in enumerate(round_.nodes.tolist()):
        sizes = delivery.conduct[node].bits if node in delivery.conduct else ()
        if not plan.ideal and any(bits < state.payload_bits for bits in sizes):
            found[index] = [priced(index, bits) for bits in sizes]
    return found
