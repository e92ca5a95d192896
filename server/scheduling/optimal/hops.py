"""Choose the hops that are worth considering in a round, and cost them in airtime or in energy."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Settings
from common.wireless.plan import ES, LEFT_OUT, ChannelState
from server.scheduling.allocation import hop_power_control
from server.scheduling.optimal.costs import Costs
from server.scheduling.powers.power_control import PowerControl, power_control

_ALL_LINKS = 500**2
"""A search can afford this many links, summed over the levels of a tree."""
_LINKS = 48


@dataclass(frozen=True)
class PricedTree:
    """This is a tree with its best powers, and the price λ of airtime at which they are best."""

    parent: Indices
    power_w: Vector
    energy_j: float
    """This is the energy, weighted by the worth of each battery's joules."""
    price_w: float
    airtime_s: float
    compute_j: float = 0
    """This is the part of `energy_j` that is not the uplink's."""

    @property
    def count(self) -> int:
        """Return the number of participants."""
        return len(self.power_w)


class Hops:
    """These are the hops that a search may use. It gets graphs from them, and prices trees.

    `weight` is the worth of a joule in each node's battery, and only `allowed` nodes send. `limit`
    is the most hops to the ES. The hops of `tree` are always among those considered.
    """

    accuracy = 1e-8
    """This is the relative accuracy of the energy that `priced` finds for a few nodes."""

    def __init__(
        self,
        state: ChannelState,
        settings: Settings,
        hop_s: Matrix,
        weight: Vector,
        allowed: Mask,
        limit: int | None = 2,
        tree: Indices | None = None,
    ) -> None:
        self.state, self.hop_s, self.weight = state, hop_s, weight
        self.radio, self.cpus = settings.radio, state.cpus(settings.cpu)
        self.limit = limit
        child, relay, rest_gain = _shortlist(state, hop_s, limit, tree)
        direct = (hop_s[:, ES] <= state.slot_s) & allowed
        useful = allowed[child] & (direct if limit == 2 else allowed)[relay]
        useful &= self._beats_direct(child, relay)
        sender = np.append(np.flatnonzero(direct), child[useful])
        receiver = np.append(np.full(direct.sum(), ES), relay[useful])
        fastest_s = hop_s[sender, receiver]
        fits = fastest_s <= state.slot_s
        sender, receiver, self._fastest_s = sender[fits], receiver[fits], fastest_s[fits]
        self._direct, self._child = np.split(sender, [direct.sum()])
        self._relay = receiver[direct.sum() :]
        self._control = hop_power_control(state, sender, receiver, weight, self.radio)

        # One flawless link stands for all that a node has beyond the shortlist.
        self._more = np.flatnonzero(rest_gain * allowed)
        modem = state.modem(self.radio)
        flawless = modem.links(rest_gain[self._more], np.zeros(len(self._more)))
        least = np.full(len(self._more), weight.min())
        self._beyond_s = modem.fastest_s(flawless)
        self._beyond = power_control(modem, flawless, weight[self._more], least)

    def _beats_direct(self, child: Indices, relay: Indices) -> Mask:
        """Tell which hops to a relay beat the child's direct link at some power."""
        state, radio = self.state, self.radio
        gain, direct = state.gain[child, relay], state.gain[:, ES]
        better = gain > direct[child]
        if (direct_error := state.error_gain[:, ES]).any():  # else it has no ceiling to beat
            noise_w = radio.noise_w + radio.max_power_w * state.error_gain[child, relay]
            at_full_power = direct / (radio.noise_w + radio.max_power_w * direct_error)
            better |= gain / noise_w > at_full_power[child]
        if state.delivery is not None and radio.rates:
            better |= state.delivery[child, relay] > state.delivery[child, ES]
        return better

    def _costs(self, cost: Vector, beyond_cost: Vector) -> Costs:
        direct, beyond = np.full((2, len(self.state)), np.inf)
        direct[self._direct] = cost[: len(self._direct)]
        beyond[self._more] = beyond_cost
        return Costs(direct, self._child, self._relay, cost[len(self._direct) :], beyond)

    def airtimes(self) -> Costs:
        """Return the graph of airtimes at full power."""
        return self._costs(self._fastest_s, self._beyond_s)

    def relaxed(self, price_w: float, best: PricedTree) -> tuple[Costs, float]:
        """Return the Lagrangian relaxation at λ = `price_w`: a graph in joules, and a rebate.

        No tree of as many nodes as `best` needs less energy than its cost less the rebate.
        """
        costs = self._costs(self._control.costs_j(price_w), self._beyond.costs_j(price_w))
        return costs, price_w * self.state.slot_s

    def priced(self, parent: Indices, fits: bool = False) -> PricedTree | None:
        """Return the tree with its best powers, or None if it cannot meet the deadline.

        `fits` skips that check, for a tree that is known to pass it.
        """
        state, sender = self.state, np.flatnonzero(parent != LEFT_OUT)
        if not fits and self.hop_s[sender, parent[sender]].sum() > state.slot_s:
            return None
        links = hop_power_control(state, sender, parent[sender], self.weight, self.radio)
        return self._least(parent, links)

    def _least(self, parent: Indices, links: PowerControl) -> PricedTree:
        packets = np.ones((parent != LEFT_OUT).sum())
        return PricedTree(parent, *links.least_energy(packets, self.state.slot_s))


def _shortlist(
    state: ChannelState, hop_s: Matrix, limit: int | None, tree: Indices | None
) -> tuple[Indices, Indices, Vector]:
    """Return the listed links' children and relays, and each node's best gain that is not listed.

    On a large floor, a search within a hop limit looks at only a few of each node's links.
    Besides the strongest links, the list has those of `tree` and of the quickest paths to the ES,
    so that all who can take part still can.
    """
    nodes, gain, every = len(state), state.gain[:, :ES], np.arange(len(state))
    if limit == 1:
        return every[:0], every[:0], np.zeros(nodes)
    if limit is None or nodes <= _LINKS or nodes**2 * (limit - 1) <= _ALL_LINKS:
        return *np.divmod(np.flatnonzero(gain > 0), nodes), np.zeros(nodes)
    rest = np.partition(gain, -_LINKS - 1, axis=1)[:, -_LINKS - 1].copy()
    listed, way_s = gain > rest[:, None], hop_s[:, ES].copy()
    if tree is not None:
        listed[tree >= 0, tree[tree >= 0]] = True

    # With two hops, a tree as good as `paper`'s has the quick paths of those who have a choice.
    child = every if limit > 2 else np.flatnonzero(way_s > state.slot_s)
    first_s = hop_s[child, :ES]
    for _ in range(limit - 1):
        through_s = first_s + way_s
        quicker = np.flatnonzero(through_s.min(axis=1) < way_s[child])
        if not len(quicker):
            break
        relay = through_s[quicker].argmin(axis=1)
        listed[child[quicker], relay] = True
        way_s[child[quicker]] = through_s[quicker, relay]
    return *np.divmod(np.flatnonzero(listed), nodes), rest
