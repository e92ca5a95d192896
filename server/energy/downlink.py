"""The downlink: what the ES broadcasts, and what relays pass on to nodes out of its reach."""

from typing import NamedTuple

import numpy as np

from common.arrays import Mask, Vector
from common.wireless.modem import TOLERANCE, modem
from common.wireless.plan import ES
from common.wireless.pricing import price_packet
from server.round.planning import Round
from server.round.workload import Transmission
from server.scheduling.powers.power_control import power_control


class Broadcast(NamedTuple):
    """One transmission from the ES, with its size and its duration."""

    bits: int
    seconds: float
    needed_by: Mask
    """A mask of the floor's nodes that need it."""


def broadcasts(round_: Round, behind: Mask) -> list[Broadcast]:
    """Return what the ES broadcasts in this round; nothing if the downlink is free.

    `behind` are the nodes that need the new model and lack the last one. A compressed change is of
    no use to them, so the whole model follows it. Round 1 sends only the whole model.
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
    """Return what each candidate pays for a broadcast, and the time that relays take to repeat it.

    A relay repeats it once for all its children that could not decode it, at the rate and the power
    that the weakest of them needs.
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
        cheapest = power_control(sender, weakest, np.ones(1), np.full(1, float(len(children))))
        limit_s = max(fastest_s.max(), broadcast.seconds)
        power_w = cheapest.least_energy(np.ones(1), limit_s).power_w
        packet = price_packet(broadcast.bits, weakest, power_w, radio)
        energy_j[relay] += packet.send_j
        energy_j[children] += packet.listen_j
        passing_s += packet.airtime_s
    return energy_j, passing_s
