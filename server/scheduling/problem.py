"""What `optimal` asks of a tree in one round, and how to tell that no other is better."""

import math

import numpy as np

from common.arrays import Indices
from common.settings import Settings
from common.wireless.plan import LEFT_OUT, ChannelState
from server.scheduling.arborescence import arborescence
from server.scheduling.ascent import Layers, ascend, margin
from server.scheduling.costs import Costs
from server.scheduling.route_costs import Hops, Priced
from server.scheduling.split import Split

EXACT = 1e-7
"""Energies this close are equal."""
_LEAST_CHARGE = 0.01


class Problem:
    """A `limit` is the most hops from a node to the ES, or None."""

    def __init__(self, state: ChannelState, settings: Settings) -> None:
        self.state, self.settings, options = state, settings, settings.scheduler
        self.hop_s = state.hop_s(settings.radio)
        # What a joule from each battery is worth, and what each node's turn is worth.
        self._weight = np.maximum(state.charge, _LEAST_CHARGE) ** -options.battery_weight
        self.value = (1 + state.idle_rounds) ** options.age_weight / self._weight
        self.weighted = bool(np.ptp(self.value) or np.ptp(self._weight))
        self.total = options.objective == "total"

    def hops(self, limit: int | None, total: bool = False, among: Indices | None = None) -> Hops:
        """In plain joules, or in weighted ones for the nodes of the tree `among`."""
        weight, allowed = np.ones(len(self.state)), np.ones(len(self.state), bool)
        if among is not None:
            weight, allowed = self._weight, among != LEFT_OUT
        if total:
            return Split(self.state, self.settings, self.hop_s, weight, allowed, limit)
        return Hops(self.state, self.settings.radio, self.hop_s, weight, allowed, limit)

    def rank(self, tree: Priced) -> tuple[float, float]:
        """Higher is better."""
        return math.fsum(self.value[tree.parent != LEFT_OUT]), -tree.energy_j

    def unbeaten(self, tree: Priced, bound_j: float, limit: int | None) -> bool:
        """Whether bounds show that no tree within `limit` ranks higher. One is known already."""
        hops, slot_s = self.hops(limit), self.state.slot_s
        airtimes = hops.airtimes()
        reachable = airtimes.grown(limit) != LEFT_OUT
        if self.weighted and (reachable & (tree.parent == LEFT_OUT)).any():
            return False
        if reachable.sum() < tree.count:
            return True
        more = tree.count + 1
        if reachable.sum() >= more and not _exceeds(airtimes, limit, more, tree, slot_s):
            return False
        if bound_j >= (enough_j := tree.energy_j * (1 - EXACT)):
            return True
        if self.weighted or self.total:
            hops = self.hops(limit, self.total, tree.parent if self.weighted else None)
        costs, rebate_j = hops.relaxed(tree.price_w, tree)
        return _exceeds(costs, limit, tree.count, tree, enough_j + rebate_j)


def _exceeds(costs: Costs, limit: int | None, count: int, like: Priced, aim: float) -> bool:
    """Whether a quick bound shows that every tree of `count` nodes costs more than `aim`."""
    bound = np.sort(costs.cheapest()[1])[:count].sum()
    if bound > aim or limit == 1:
        return bool(bound > aim)
    if limit is None:
        return arborescence(costs.among(costs.grown(None) != LEFT_OUT)).bound(count) > aim
    return ascend(Layers.of(costs, limit), count, margin(costs, like.parent)).bound > aim
