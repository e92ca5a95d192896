"""The hops worth considering in a round, costed in airtime or in energy."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Radio
from common.wireless.floor import ES
from common.wireless.link import LN2, power_for_rate_w
from common.wireless.plan import LEFT_OUT, ChannelState
from server.scheduling.allocation import circuit_power_w, least_energy_rates
from server.scheduling.exact_power import best_rate_nats
from server.scheduling.facility import Costs

_CHUNK = 8192  # links at a time, so that Newton's temporaries stay in the cache


@dataclass(frozen=True)
class Priced:
    """A tree with its best powers."""

    parent: Indices
    power_w: Vector
    energy_j: float
    """Weighted by the worth of each battery's joules."""
    price_w: float


class Hops:
    """`weight` is the worth of a joule in each node's battery. Only `allowed` nodes send."""

    def __init__(
        self, state: ChannelState, radio: Radio, hop_s: Matrix, weight: Vector, allowed: Mask
    ) -> None:
        self.state, self.radio, self.hop_s, self.weight = state, radio, hop_s, weight
        usable = (hop_s <= state.slot_s) & allowed[:, None]
        # A hop to a relay is of no use if the direct link is at least as good at every power.
        gain, error = state.gain, state.error_gain
        better = gain > gain[:, ES, None]
        if error.any():
            at_full_power = gain / (radio.noise_w + radio.max_power_w * error)
            better |= at_full_power > at_full_power[:, ES, None]
        self._child, self._relay = np.nonzero((usable & better)[:, :ES] & usable[:, ES])
        self._direct = np.flatnonzero(usable[:, ES])
        sender = np.append(self._direct, self._child)
        receiver = np.append(np.full(len(self._direct), ES), self._relay)
        self._links = state.links(radio)[sender, receiver]
        self._fastest_s = hop_s[sender, receiver]
        self._sender_weight = weight[sender]
        self._circuit_w = circuit_power_w(sender, receiver, weight, radio)

    def _costs(self, cost: Vector) -> Costs:
        direct = np.full(len(self.state), np.inf)
        direct[self._direct] = cost[: len(self._direct)]
        return Costs(direct, self._child, self._relay, cost[len(self._direct) :])

    def airtimes(self) -> Costs:
        """Seconds, at full power."""
        return self._costs(self._fastest_s)

    def energies(self, price_w: float) -> Costs:
        """Joules, airtime included at `price_w`, when each hop takes its best rate."""
        radio, size_nats = self.radio, self.state.packet_s(self.radio) * LN2
        overhead_w = self._circuit_w + radio.efficiency * price_w / self._sender_weight
        cost = np.empty(len(overhead_w))
        for start in range(0, len(cost), _CHUNK):
            part = slice(start, start + _CHUNK)
            links, top_nats = self._links[part], size_nats / self._fastest_s[part]
            # The cost is flat at its minimum, so a rough rate gives it to nine digits and more.
            nats, _ = best_rate_nats(links, overhead_w[part], top_nats, last_step=1e-3)
            cost[part] = (power_for_rate_w(links, nats / LN2, radio) + overhead_w[part]) / nats
        return self._costs(cost * self._sender_weight * (size_nats / radio.efficiency))

    def priced(self, parent: Indices, fits: bool = False) -> Priced | None:
        """None if the tree misses the deadline even at full power."""
        state, radio = self.state, self.radio
        sender = np.flatnonzero(parent != LEFT_OUT)
        if not fits and self.hop_s[sender, parent[sender]].sum() > state.slot_s:
            return None
        size_s = np.full(len(sender), state.packet_s(radio))
        rate, price_w = least_energy_rates(state, parent, size_s, self.weight, radio)
        power_w = power_for_rate_w(state.uplinks(parent, radio), rate, radio)
        drawn_w = power_w + circuit_power_w(sender, parent[sender], self.weight, radio)
        energy_j = float((self.weight[sender] * drawn_w) @ (size_s / rate)) / radio.efficiency
        return Priced(parent, power_w, energy_j, price_w)
