"""Settle a round: what each node did, what it spent, and the rows that record it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from common.files import Row
from common.messages import Reply
from common.wireless.floor import ES
from common.wireless.link import drawn_power_w
from common.wireless.plan import packet_count, reachable
from server.ledger import Ledger
from server.round import Round
from server.scenario import Scenario


@dataclass(frozen=True)
class Settlement:
    ledger: Ledger
    totals: Row
    links: list[Row]
    nodes: list[Row]


def settle(
    round_: Round,
    replies: Mapping[int, Reply],
    aggregated: Collection[int],
    ledger: Ledger,
    scenario: Scenario,
) -> Settlement:
    """`replies` are by node, and `aggregated` are the nodes that the new model includes.

    Energy is charged where there is evidence that it was spent: the node's reply, or its
    relay's word that the update arrived.
    """
    settings, plan, bill, nodes = scenario.settings, round_.plan, round_.bill, round_.nodes
    heard = {child for reply in replies.values() for child in reply.heard}
    replied, included = np.isin(nodes, list(replies)), np.isin(nodes, list(aggregated))
    worked = replied | np.isin(nodes, list(heard))

    planned_packets = packet_count(plan.parent, plan.aggregate)
    packets = np.array([replies[n].packets if n in replies else int(n in heard) for n in nodes])
    packets = np.minimum(packets, planned_packets)
    share = packets / np.maximum(planned_packets, 1)
    is_child = plan.parent >= 0
    relay = plan.parent[is_child]
    listen_j = share * bill.listen_j
    listen_j[is_child] *= replied[relay]
    link_j = share * bill.send_j + listen_j
    radio_j = share * bill.send_j + np.bincount(relay, listen_j[is_child], len(nodes))

    pilot_w = drawn_power_w(settings.pilot_power_w, settings.radio) * settings.csi.pilot_energy
    downlink_j = scenario.downlink_s * settings.radio.receive_circuit_w
    overhead_j = (pilot_w * scenario.pilot_s + worked * downlink_j) * (not plan.ideal)
    compute_j = worked * bill.compute_j
    ledger = ledger.after(round_.number, nodes, radio_j + overhead_j + compute_j, nodes[included])

    # The first that applies.
    verdicts = {
        "aggregated": included,
        "unreachable": ~plan.taking_part & ~reachable(round_.measurement.state.gain),
        "not_scheduled": ~plan.taking_part,
        "failed": ~worked,
        "late": round_.late,
        "lost": round_.lost,
        "undelivered": plan.taking_part,
    }
    status = np.select(list(verdicts.values()), list(verdicts), "")
    charge = ledger.charge(settings.battery)
    node_rows = [
        {
            "node": scenario.names[node],
            "status": str(status[index]),
            "cpu_hz": plan.cpu_hz[index],
            "compute_energy_j": compute_j[index],
            "radio_energy_j": radio_j[index],
            "overhead_energy_j": overhead_j[index],
            "charge": charge[node],
        }
        for index, node in enumerate(nodes)
    ]
    node_rows += [
        {"node": scenario.names[node], "status": why, "charge": charge[node]}
        | dict.fromkeys(("cpu_hz", "compute_energy_j", "radio_energy_j", "overhead_energy_j"), 0)
        for node, why in sorted(round_.measurement.sitting_out.items())
    ]

    delivered = included.astype(int)
    delivered += np.bincount(relay, included[is_child], len(nodes)).astype(int)
    link_rows = []
    for index in np.flatnonzero(plan.taking_part & (not plan.ideal)).tolist():
        sent = int(packets[index])
        row = _link_row(round_, index, scenario) | {
            "airtime_s": plan.airtime_s[index] / planned_packets[index] * (sent > 0),
            "energy_j": link_j[index] / max(sent, 1),
            "delivered": bool(delivered[index]),
            "sent": sent > 0,
            "lost": bool(sent and round_.lost[index]),
        }
        link_rows += [row] * max(sent, 1)

    trained = sorted(replies)
    losses = [replies[node].loss for node in trained]
    totals = {
        "train_loss": float(np.average(losses, weights=scenario.samples[trained]))
        if losses
        else math.nan,
        "participants": int(included.sum()),
        "relays": len(set(plan.parent[is_child & included])),
        "airtime_s": float(share @ plan.airtime_s),
        "transmit_energy_j": float(link_j.sum()),
        "compute_energy_j": float(compute_j.sum()),
        "overhead_energy_j": float(overhead_j.sum()),
        "planned": plan.participants,
        "planned_energy_j": bill.uplink_j,
        "late": int((round_.late & worked).sum()),
        "lost": int((packets * round_.lost).sum()),
        "empty_batteries": int((charge <= 0).sum()),
    }
    return Settlement(ledger, totals, link_rows, node_rows)


def _link_row(round_: Round, index: int, scenario: Scenario) -> Row:
    state, hop = round_.measurement.state, (index, max(round_.plan.parent[index], ES))
    return {
        "node": scenario.names[round_.nodes[index]],
        "parent": scenario.site.floor.name(round_.parent_node(index)),
        "gain_db": _db(state.gain[hop]),
        "power_w": round_.plan.power_w[index],
        "bits": state.payload_bits,
        "error_gain_db": _db(state.error_gain[hop]),
        "true_gain_db": _db(round_.measurement.true_gain[hop]),
    }


def _db(gain: float) -> float:
    return 10 * math.log10(gain) if gain > 0 else -math.inf
