"""What it costs the ES to know the channel: pilots and, for relaying, the nodes' reports."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Matrix, Vector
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


def best_relays(hop_s: Matrix) -> tuple[Indices, Vector]:
    """Each node's quickest way to the ES through another: that node, and both hops' time."""
    through_s = hop_s[:, :ES] + hop_s[:, ES]
    relay = through_s.argmin(axis=1) if len(hop_s) else np.zeros(0, np.intp)
    return relay, through_s[np.arange(len(relay)), relay]


def survey(state: ChannelState, pilot_s: float, settings: Settings) -> Survey:
    """The ES hears the direct links itself. Of the others, it must be told."""
    radio, nodes = settings.radio, len(state)
    if not (settings.uplink.relay_overhead and settings.scheduler.may_relay and nodes > 1):
        return Survey(nodes * pilot_s, np.zeros(nodes))
    energy_j = np.full(nodes, (nodes - 1) * pilot_s * radio.receive_circuit_w)

    # Each report goes at full power, by the quickest path of one or two hops.
    reporter = modem(radio, BITS_PER_ESTIMATE * (nodes - 1))
    hop_s = reporter.fastest_s(state.links(radio))
    relay, through_s = best_relays(hop_s)
    forwarded = through_s < hop_s[:, ES]
    direct = np.flatnonzero(~forwarded & np.isfinite(hop_s[:, ES]))
    sender = np.r_[np.flatnonzero(forwarded), relay[forwarded], direct]
    receiver = np.r_[relay[forwarded], np.full(len(sender) - forwarded.sum(), ES)]
    send_w, listen_w = reporter.draws_w(state.links(radio, (sender, receiver)), radio.max_power_w)
    airtime_s = hop_s[sender, receiver]
    energy_j += np.bincount(sender, send_w * airtime_s, nodes)
    energy_j += np.bincount(receiver.clip(0), (receiver >= 0) * listen_w * airtime_s, nodes)
    return Survey(nodes * pilot_s + float(airtime_s.sum()), energy_j)
