"""How the model reaches the nodes: what the ES broadcasts, and what relays pass on."""

from typing import NamedTuple

import numpy as np

from common.arrays import Mask, Vector
from common.wireless.modem import TOLERANCE, modem
from common.wireless.plan import ES
from common.wireless.pricing import price_packet
from server.round.planning import Round
from server.round.workload import Transmission
from server.scheduling.powers.choice import choice


class Broadcast(NamedTuple):
    bits: int
    seconds: float
    needed_by: Mask
    """For each node of the floor."""


def broadcasts(round_: Round, behind: Mask) -> list[Broadcast]:
    """`behind` are the nodes that need the new model and lack the last one.

    A change is of no use to them, so the whole model follows it. Round 1 has no change.
    """
    scenario = round_.scenario
    if not scenario.settings.downlink.rate_bps_hz:
        return []
    sent = list(scenario.downlink)
    if scenario.catch_up_bits and round_.number == 1:
        sent = [Transmission(scenario.catch_up_bits)]
    elif scenario.catch_up_bits and behind.any():
        sent.append(Transmission(scenario.catch_up_bits, tuple(np.flatnonzero(behind).tolist())))
    floor = np.arange(len(scenario.names))
    in_use = set(round_.nodes[round_.plan.taking_part].tolist()) | set(floor[behind].tolist())
    return [
        Broadcast(bits, scenario.broadcast_s(bits), np.isin(floor, floor if to is None else to))
        for bits, to in sent
        if to is None or in_use.intersection(to)
    ]


def downlink_cost(round_: Round, broadcast: Broadcast) -> tuple[Vector, float]:
    """What each candidate pays for it, and the time that relays take to pass it on.

    A relay sends it once for all its children that listened in vain, as the weakest needs it.
    """
    state, plan, radio = round_.measurement.state, round_.plan, round_.scenario.settings.radio
    needs = broadcast.needed_by[round_.nodes]
    energy_j = needs * broadcast.seconds * radio.receive_circuit_w
    if not round_.scenario.settings.uplink.relay_overhead:
        return energy_j, 0
    sender = modem(radio, broadcast.bits)
    direct_s = sender.fastest_s(state.links(radio, (slice(None), ES)))
    too_far = direct_s > broadcast.seconds * (1 + TOLERANCE)
    deaf = np.flatnonzero(needs & (plan.parent >= 0) & too_far)
    passing_s = 0.0
    for relay in np.unique(plan.parent[deaf]):
        children = deaf[plan.parent[deaf] == relay]
        links = state.links(radio, (children, relay))
        fastest_s = sender.fastest_s(links)
        weakest = links[np.lexsort((-links.snr_per_w, fastest_s))[-1:]]
        cheapest = choice(sender, weakest, np.ones(1), np.full(1, float(len(children))))
        limit_s = max(fastest_s.max(), broadcast.seconds)
        power_w = cheapest.least_energy(np.ones(1), limit_s).power_w
        packet = price_packet(broadcast.bits, weakest, power_w, radio)
        energy_j[relay] += packet.send_j
        energy_j[children] += packet.listen_j
        passing_s += packet.airtime_s
    return energy_j, passing_s
