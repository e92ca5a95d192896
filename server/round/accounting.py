"""Settle a round: what each node did, what it spent, and the rows that record it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.files import Row
from common.wireless.plan import gathered, packet_count
from server.round.ledger import Ledger
from server.round.overhead import overhead
from server.round.planning import Round
from server.round.scenario import Scenario


class Evidence(Protocol):
    """What a node's `Reply` says of its round."""

    @property
    def packets(self) -> int: ...
    @property
    def loss(self) -> float: ...
    @property
    def heard(self) -> tuple[int, ...]: ...


@dataclass(frozen=True)
class Settlement:
    ledger: Ledger
    totals: Row
    links: list[Row]
    nodes: list[Row]


@dataclass(frozen=True)
class Spending:
    """What each candidate did and paid."""

    worked: Mask
    packets: Indices
    airtime_s: Vector
    link_j: Vector
    """Its own link's energy, with its relay's listening."""
    radio_j: Vector
    """What its battery paid, for sending and for listening to its children."""
    compute_j: Vector
    overhead_j: Vector
    duration_s: float


def settle(
    round_: Round,
    replies: Mapping[int, Evidence],
    aggregated: Collection[int],
    ledger: Ledger,
    scenario: Scenario,
) -> Settlement:
    """`replies` are by node, and `aggregated` are the nodes that the new model includes."""
    plan, nodes = round_.plan, round_.nodes
    included = np.isin(nodes, list(aggregated))
    spent = _spending(round_, replies, included, scenario)
    total_j = spent.radio_j + spent.overhead_j + spent.compute_j
    ledger = ledger.after(round_.number, nodes, total_j, nodes[included])
    reported = {node: reply.loss for node, reply in replies.items() if node in aggregated}
    ledger = ledger.told(reported, plan.scheduler_state)
    charge, trained = ledger.charge(scenario.settings.battery), sorted(replies)
    losses, samples = [replies[node].loss for node in trained], scenario.samples[trained]
    carried = gathered(plan.parent, included.astype(np.intp))
    totals = {
        "train_loss": float(np.average(losses, weights=samples)) if losses else math.nan,
        "participants": int(included.sum()),
        "relays": int((carried > included).sum()),
        "airtime_s": float(spent.airtime_s.sum()),
        "transmit_energy_j": float(spent.link_j.sum()),
        "compute_energy_j": float(spent.compute_j.sum()),
        "overhead_energy_j": float(spent.overhead_j.sum()),
        "duration_s": spent.duration_s,
        "planned": plan.participants,
        "planned_energy_j": round_.bill.uplink_j,
        "late": int((round_.late & spent.worked).sum()),
        "lost": int(spent.packets[round_.lost].sum()),
        "empty_batteries": int((charge <= 0).sum()),
    }
    links = [
        row
        for index in np.flatnonzero(plan.taking_part & (not plan.ideal)).tolist()
        for row in _link_rows(round_, spent, index, carried[index] > 0, scenario)
    ]
    return Settlement(ledger, totals, links, _node_rows(round_, spent, included, charge, scenario))


def _spending(
    round_: Round, replies: Mapping[int, Evidence], included: Mask, scenario: Scenario
) -> Spending:
    """Energy is charged on evidence: the node's reply, or a relay's word that it was heard."""
    plan, bill, nodes = round_.plan, round_.bill, round_.nodes
    heard = {child for reply in replies.values() for child in reply.heard}
    heard.update(nodes[included].tolist())
    worked = np.isin(nodes, [*replies, *heard])

    planned_packets = packet_count(plan.parent, plan.aggregate)
    claimed = [replies[node].packets if node in replies else node in heard for node in nodes]
    packets = np.minimum(np.array(claimed, np.intp), planned_packets)
    share, relay = packets / np.maximum(planned_packets, 1), plan.parent.clip(0)
    send_j, listen_j = share * bill.send_j, share * bill.listen_j * worked[relay]

    besides = overhead(scenario, round_.measurement, plan, worked)
    return Spending(
        worked=worked,
        packets=packets,
        airtime_s=share * plan.airtime_s,
        link_j=send_j + listen_j,
        radio_j=send_j + np.bincount(relay, listen_j, len(nodes)),
        compute_j=worked * bill.compute_j,
        overhead_j=besides.energy_j,
        duration_s=besides.duration_s,
    )


def _node_rows(
    round_: Round, spent: Spending, included: Mask, charge: Vector, scenario: Scenario
) -> list[Row]:
    planned = round_.plan.taking_part
    verdicts = {  # the first that applies
        "aggregated": included,
        "unreachable": ~planned & ~scenario.reachable(round_.measurement.state),
        "not_scheduled": ~planned,
        "failed": ~spent.worked,
        "late": round_.late,
        "lost": round_.lost,
    }
    status = np.select(list(verdicts.values()), list(verdicts), "undelivered")
    columns = {
        "cpu_hz": round_.plan.cpu_hz,
        "compute_energy_j": spent.compute_j,
        "radio_energy_j": spent.radio_j,
        "overhead_energy_j": spent.overhead_j,
    }
    rows: dict[int, Row] = {
        node: {"status": str(status[index])} | {name: columns[name][index] for name in columns}
        for index, node in enumerate(round_.nodes.tolist())
    }
    for node, why in sorted(round_.measurement.sitting_out.items()):
        rows[node] = {"status": why} | dict.fromkeys(columns, 0)
    return [row | {"node": scenario.names[n], "charge": charge[n]} for n, row in rows.items()]


def _link_rows(
    round_: Round, spent: Spending, index: int, delivered: bool, scenario: Scenario
) -> list[Row]:
    """A row for each packet, or one for the packet that was planned and never sent."""
    state, hop = round_.measurement.state, (index, round_.plan.parent[index])
    sent, rows = bool(spent.packets[index]), max(int(spent.packets[index]), 1)
    row = {
        "node": scenario.names[round_.nodes[index]],
        "parent": scenario.site.floor.name(round_.parent_node(index)),
        "gain_db": _db(state.gain[hop]),
        "power_w": round_.plan.power_w[index],
        "airtime_s": spent.airtime_s[index] / rows,
        "energy_j": spent.link_j[index] / rows,
        "delivered": bool(delivered),
        "sent": sent,
        "lost": bool(sent and round_.lost[index]),
        "bits": state.payload_bits,
        "error_gain_db": _db(state.error_gain[hop]),
        "true_gain_db": _db(round_.measurement.true_gain[hop]),
    }
    if round_.measurement.pdr is not None:
        row["measured_pdr"] = round_.measurement.pdr[hop]
    return [row] * rows


def _db(gain: float) -> float:
    return 10 * math.log10(gain) if gain > 0 else -math.inf
