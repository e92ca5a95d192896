"""What it costs the ES to know the channel: pilots and, for relaying, the nodes' reports."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Settings
from common.wireless.floor import ES
from common.wireless.modem import modem
from common.wireless.plan import ChannelState

BITS_PER_ESTIMATE = 8


@dataclass(frozen=True)
class Survey:
    seconds: float
    """Of the uplink slot."""
    energy_j: Vector
    """For each candidate, beside that of its own pilots."""


def quickest_paths(hop_s: Matrix, max_hops: int | None) -> list[tuple[Indices, Vector]]:
    """Within one hop, two, and so on while it helps: each node's first receiver and whole time."""
    every = np.arange(len(hop_s))
    paths = [(np.full(len(hop_s), ES), hop_s[:, ES])]
    while len(paths) < min(max_hops or len(hop_s), len(hop_s)):
        receiver, path_s = paths[-1]
        through_s = hop_s[:, :ES] + path_s
        relay = through_s.argmin(axis=1)
        if not (quicker := through_s[every, relay] < path_s).any():
            break
        paths.append(
            (np.where(quicker, relay, receiver), np.minimum(through_s[every, relay], path_s))
        )
    return paths


def ample_airtime_s(hop_s: Matrix, max_hops: int | None) -> float:
    """Enough for all that have a path: each by the quickest among those of the fewest hops."""
    needed_s = np.full(len(hop_s), np.inf)
    for _, path_s in quickest_paths(hop_s, max_hops):
        needed_s = np.where(np.isfinite(needed_s), needed_s, path_s)
    return float(needed_s[np.isfinite(needed_s)].sum())


def survey(state: ChannelState, pilot_s: float, settings: Settings, equipped: Mask) -> Survey:
    """The ES hears the direct links itself. Nodes `equipped` to relay tell it what they hear."""
    radio, nodes = settings.radio, len(state)
    if not (settings.uplink.relay_overhead and settings.scheduler.may_relay and nodes > 1):
        return Survey(nodes * pilot_s, np.zeros(nodes))
    seconds, energy_j = (
        nodes * pilot_s,
        equipped * ((nodes - 1) * pilot_s * radio.receive_circuit_w),
    )

    # Each report goes at full power, by its quickest path.
    reporter = modem(radio, BITS_PER_ESTIMATE * (nodes - 1))
    hop_s = reporter.fastest_s(state.links(radio))
    paths = quickest_paths(hop_s, settings.scheduler.max_hops)
    sender = np.flatnonzero(equipped & np.isfinite(paths[-1][1]))
    for first_receiver, _ in reversed(paths):
        hop = sender, (receiver := first_receiver[sender])
        send_w, listen_w = reporter.draws_w(state.links(radio, hop), radio.max_power_w)
        energy_j += np.bincount(sender, send_w * hop_s[hop], nodes)
        energy_j += np.bincount(receiver.clip(0), (receiver >= 0) * listen_w * hop_s[hop], nodes)
        seconds += float(hop_s[hop].sum())
        sender = receiver[receiver != ES]
    return Survey(seconds, np.asarray(energy_j, float))
