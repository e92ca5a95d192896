"""The hops worth considering in a round, costed in airtime or in energy."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Radio
from common.wireless.floor import ES
from common.wireless.plan import LEFT_OUT, ChannelState
from server.scheduling.allocation import hop_choice
from server.scheduling.costs import Costs
from server.scheduling.powers import Choice


@dataclass(frozen=True)
class Priced:
    """A tree with its best powers."""

    parent: Indices
    power_w: Vector
    energy_j: float
    """Weighted by the worth of each battery's joules."""
    price_w: float
    airtime_s: float
    compute_j: float = 0
    """The part of `energy_j` that is not the uplink's."""

    @property
    def count(self) -> int:
        return len(self.power_w)


class Hops:
    """`weight` is the worth of a joule in each node's battery. Only `allowed` nodes send."""

    accuracy = 1e-8
    """Of the energy that `priced` finds for a few nodes."""

    def __init__(
        self,
        state: ChannelState,
        radio: Radio,
        hop_s: Matrix,
        weight: Vector,
        allowed: Mask,
        limit: int | None = 2,
    ) -> None:
        self.state, self.radio, self.hop_s, self.weight = state, radio, hop_s, weight
        self.limit = limit
        usable = (hop_s <= state.slot_s) & allowed[:, None]
        # A hop to a relay is of no use if the direct link is at least as good at every power.
        gain, error = state.gain, state.error_gain
        better = gain > gain[:, ES, None]
        if error.any():
            at_full_power = gain / (radio.noise_w + radio.max_power_w * error)
            better |= at_full_power > at_full_power[:, ES, None]
        if state.delivery is not None and radio.rates:
            better |= state.delivery > state.delivery[:, ES, None]
        may_relay = usable[:, ES] if limit == 2 else allowed & (limit != 1)
        self._child, self._relay = np.nonzero((usable & better)[:, :ES] & may_relay)
        self._direct = np.flatnonzero(usable[:, ES])
        sender = np.append(self._direct, self._child)
        receiver = np.append(np.full(len(self._direct), ES), self._relay)
        self._fastest_s = hop_s[sender, receiver]
        self._choice = hop_choice(state, sender, receiver, weight, radio)

    def _costs(self, cost: Vector) -> Costs:
        direct = np.full(len(self.state), np.inf)
        direct[self._direct] = cost[: len(self._direct)]
        return Costs(direct, self._child, self._relay, cost[len(self._direct) :])

    def airtimes(self) -> Costs:
        """Seconds, at full power."""
        return self._costs(self._fastest_s)

    def relaxed(self, price_w: float, best: Priced) -> tuple[Costs, float]:
        """Joules with airtime at `price_w`, and a rebate.

        No tree of as many nodes as `best` needs less energy than its cost less the rebate.
        """
        return self._costs(self._choice.costs_j(price_w)), price_w * self.state.slot_s

    def priced(self, parent: Indices, fits: bool = False) -> Priced | None:
        """None if the tree misses the deadline even at full power."""
        state, sender = self.state, np.flatnonzero(parent != LEFT_OUT)
        if not fits and self.hop_s[sender, parent[sender]].sum() > state.slot_s:
            return None
        links = hop_choice(state, sender, parent[sender], self.weight, self.radio)
        return self._least(parent, links)

    def _least(self, parent: Indices, links: Choice) -> Priced:
        packets = np.ones((parent != LEFT_OUT).sum())
        return Priced(parent, *links.least_energy(packets, self.state.slot_s))
