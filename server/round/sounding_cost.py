"""Price the sounding of the channel: the pilots and, for relaying, the nodes' reports."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Mask, Vector
from common.settings import Settings
from common.wireless.plan import ES, ChannelState, quickest_paths

BITS_PER_ESTIMATE = 8


@dataclass(frozen=True)
class SoundingCost:
    """This holds the time and the energy that one round's sounding takes."""

    seconds: float
    """This time comes out of the uplink slot."""
    energy_j: Vector
    """This is what each candidate spends, besides sending its own pilots."""


def sounding_cost(
    state: ChannelState, pilot_s: float, settings: Settings, equipped: Mask
) -> SoundingCost:
    """Return the cost of sounding, where one candidate's pilots take `pilot_s`.

    The ES measures the direct links itself. With `uplink.relay_overhead`, the nodes that are
    `equipped` to relay listen to all other pilots, and report their estimates to the ES.
    """
    radio, nodes = settings.radio, len(state)
    if not (settings.uplink.relay_overhead and settings.scheduler.may_relay and nodes > 1):
        return SoundingCost(nodes * pilot_s, np.zeros(nodes))
    seconds = nodes * pilot_s
    energy_j = equipped * ((nodes - 1) * pilot_s * radio.receive_circuit_w)

    # Each report goes at full power, by its quickest path.
    reporter = state.modem(radio, BITS_PER_ESTIMATE * (nodes - 1))
    hop_s = reporter.fastest_s(state.links(radio))
    paths = quickest_paths(hop_s, settings.scheduler.max_hops)
    sender = np.flatnonzero(equipped & np.isfinite(paths[-1][1]))
    for first_receiver, _ in reversed(paths):
        receiver = first_receiver[sender]
        hop = sender, receiver
        send_w, listen_w = reporter.draws_w(state.links(radio, hop), radio.max_power_w)
        energy_j += np.bincount(sender, send_w * hop_s[hop], nodes)
        energy_j += np.bincount(receiver.clip(0), (receiver >= 0) * listen_w * hop_s[hop], nodes)
        seconds += float(hop_s[hop].sum())
        sender = receiver[receiver != ES]
    return SoundingCost(seconds, np.asarray(energy_j, float))
