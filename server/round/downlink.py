"""How the model reaches the nodes: what the ES broadcasts, and what relays pass on."""

from typing import NamedTuple

import numpy as np

from common.arrays import Mask, Vector
from common.wireless.modem import TOLERANCE, modem
from common.wireless.plan import ES
from server.round.planning import Round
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
    scenario, rate = round_.scenario, round_.scenario.settings.downlink.rate_bps_hz
    everyone = np.full(len(scenario.names), True)
    if not rate:
        return []
    usual = Broadcast(scenario.broadcast_bits, scenario.downlink_s, everyone)
    if not scenario.catch_up_bits:
        return [usual]
    whole_s = modem(scenario.settings.radio, scenario.catch_up_bits).broadcast_s(rate)
    if round_.number == 1:
        return [Broadcast(scenario.catch_up_bits, whole_s, everyone)]
    if behind.any():
        return [usual, Broadcast(scenario.catch_up_bits, whole_s, behind)]
    return [usual]


def hearing(round_: Round, broadcast: Broadcast) -> tuple[Vector, float]:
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
        airtime_s = sender.packet_s / sender.rate_bps_hz(weakest, power_w).item()
        send_w, listen_w = (np.asarray(each).item() for each in sender.draws_w(weakest, power_w))
        energy_j[relay] += send_w * airtime_s
        energy_j[children] += listen_w * airtime_s
        passing_s += airtime_s
    return energy_j, passing_s
