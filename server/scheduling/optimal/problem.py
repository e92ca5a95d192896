"""State one round's problem for `optimal`, and prove that no other tree is better."""

import math

import numpy as np

from common.arrays import Indices, Vector
from common.settings import Settings
from common.wireless.plan import LEFT_OUT, ChannelState
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.deep.arborescence import arborescence
from server.scheduling.optimal.deep.ascent import LayeredGraph, ascend, margin
from server.scheduling.optimal.hops import Hops, PricedTree
from server.scheduling.optimal.split import TotalEnergyHops

EXACT = 1e-7
"""Energies that differ by no more than this fraction count as equal."""
_LEAST_SHARE = 0.01


class Problem:
    """This is one round's optimisation problem. A `limit` is the most hops to the ES, or None."""

    def __init__(self, state: ChannelState, settings: Settings) -> None:
        self.state, self.settings, options = state, settings, settings.scheduler
        self.hop_s = state.hop_s(settings.radio)
        # What a joule from each battery is worth, and what each node's turn is worth.
        by_charge = np.maximum(state.charge, _LEAST_SHARE) ** -options.battery_weight
        self._weight = by_charge * _relative_capacity(state) ** -options.battery_weight
        self.value = (1 + state.idle_rounds) ** options.age_weight / by_charge
        self.weighted = bool(np.ptp(self.value) or np.ptp(self._weight))
        self.total = options.objective == "total"

    def hops(
        self, limit: int | None, tree: Indices, total: bool = False, weighted: bool = False
    ) -> Hops:
        """Return the hops for a search from `tree`. If `weighted`, only its nodes may send."""
        state = self.state
        weight, allowed = np.ones(len(tree)), np.ones(len(tree), bool)
        if weighted:
            weight, allowed = self._weight, tree != LEFT_OUT
        kind = TotalEnergyHops if total else Hops
        return kind(state, self.settings, self.hop_s, weight, allowed, limit, tree)

    def rank(self, tree: PricedTree) -> tuple[float, float]:
        """Return a key that is higher for a better tree: more value first, then less energy."""
        return math.fsum(self.value[tree.parent != LEFT_OUT]), -tree.energy_j

    def unbeaten(self, tree: PricedTree, bound_j: float, limit: int | None) -> bool:
        """Tell whether bounds show that no tree within `limit` ranks higher.

        `bound_j` is a lower bound that is known already.
        """
        enough_j = tree.energy_j * (1 - EXACT)
        if bound_j >= enough_j and tree.count == len(self.state):
            return True
        hops, slot_s = self.hops(limit, tree.parent), self.state.slot_s
        airtimes = hops.airtimes()
        reachable = airtimes.grown(limit) != LEFT_OUT
        if self.weighted and (reachable & (tree.parent == LEFT_OUT)).any():
            return False
        if reachable.sum() < tree.count:
            return True
        more = tree.count + 1
        if reachable.sum() >= more and not _exceeds(airtimes, limit, more, tree, slot_s):
            return False
        if bound_j >= enough_j:
            return True
        if self.weighted or self.total:
            hops = self.hops(limit, tree.parent, self.total, self.weighted)
        costs, rebate_j = hops.relaxed(tree.price_w, tree)
        return _exceeds(costs, limit, tree.count, tree, enough_j + rebate_j)


def _relative_capacity(state: ChannelState) -> Vector | float:
    """Return each battery's capacity over the largest. Mains power counts as 100."""
    if state.capacity_j is None or np.isinf(state.capacity_j).all():
        return 1.0
    largest_j = state.capacity_j[np.isfinite(state.capacity_j)].max()
    return np.clip(state.capacity_j / largest_j, _LEAST_SHARE, 1 / _LEAST_SHARE)


def _exceeds(costs: Costs, limit: int | None, count: int, like: PricedTree, aim: float) -> bool:
    """Tell whether a quick bound shows that every tree of `count` nodes costs more than `aim`."""
    bound = np.sort(costs.least())[:count].sum()
    if bound > aim or limit == 1:
        return bool(bound > aim)
    if limit is None:
        return arborescence(costs.among(costs.grown(None) != LEFT_OUT)).bound(count) > aim
    return ascend(LayeredGraph.of(costs, limit), count, margin(costs, like.parent)).bound > aim
