"""Split the round between computation and uplink, for `scheduler.objective=total`.

The longer the uplink takes, the faster the CPUs must run. Their energy is convex in that time, so
the best split is where a second is worth as much to them as to the radios.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from common.arrays import Indices, Vector
from common.wireless.plan import LEFT_OUT
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.hops import Hops, PricedTree
from server.scheduling.powers.power_control import PowerControl

_TOLERANCE = 1e-6


class TotalEnergyHops(Hops):
    """These hops' trees are priced together with their participants' computation."""

    accuracy = 3 * _TOLERANCE

    @cached_property
    def _reachable(self) -> tuple[Indices, Vector]:
        """Return the nodes that have a path, by rising cycles, and the least airtime of 1, 2, …
        nodes.
        """
        airtimes = self.airtimes()
        nodes = np.flatnonzero(airtimes.grown(self.limit) != LEFT_OUT)
        return nodes[self.state.cycles[nodes].argsort()], np.sort(airtimes.least()[nodes]).cumsum()

    def relaxed(self, price_w: float, best: PricedTree) -> tuple[Costs, float]:
        """Return the relaxation in which a hop also pays for computing, at the split of `best`."""
        costs, _ = super().relaxed(price_w, best)
        nodes, _ = self._reachable
        now_j = self._compute_j(best.airtime_s)
        # What every tree pays alike would only blur the search.
        own_j = (now_j - now_j[nodes].min()).clip(0) * (best.count < len(nodes))
        if best.count == len(nodes) or self.cpus.are_alike:
            rebate_j = self._exact_rebate_j(price_w, best.count, own_j)
        else:
            rebate_j = self._tangent_rebate_j(price_w, best) - best.count * now_j[nodes].min()
        direct_j, arc_j = costs.direct + own_j, costs.arc + own_j[costs.child]
        costs = replace(costs, direct=direct_j, arc=arc_j, beyond=costs.beyond + own_j)
        return costs, float(rebate_j)

    def _exact_rebate_j(self, price_w: float, count: int, own_j: Vector) -> float:
        """Return the rebate where another split helps most those with the most or fewest cycles."""
        nodes, quickest_s = self._reachable
        rebates_j = []
        for who in (nodes[:count], nodes[-count:]):
            split_s = max(self._split_s(price_w, who), quickest_s[count - 1])
            split_s = min(split_s, self.state.slot_s)
            rebates_j.append(price_w * split_s - (self._compute_j(split_s) - own_j)[who].sum())
        return float(max(rebates_j))

    def _tangent_rebate_j(self, price_w: float, best: PricedTree) -> float:
        """Return the rebate for unlike processors, each of whose energy lies above its tangent."""
        nodes, quickest_s = self._reachable
        slopes_w, count = np.sort(self._slopes_w(best.airtime_s)[nodes]), best.count
        shortest_s, longest_s = min(quickest_s[count - 1], best.airtime_s), self.state.slot_s
        shorter_j = price_w * shortest_s + slopes_w[-count:].sum() * (best.airtime_s - shortest_s)
        longer_j = price_w * longest_s - slopes_w[:count].sum() * (longest_s - best.airtime_s)
        return float(max(shorter_j, longer_j))

    def _least(self, parent: Indices, links: PowerControl) -> PricedTree:
        """Price a tree at its best split between computation and uplink."""
        who, slot_s = np.flatnonzero(parent != LEFT_OUT), self.state.slot_s
        fastest_s = float(self.hop_s[who, parent[who]].sum())

        def within(limit_s: float) -> PricedTree:
            limit_s = min(limit_s * (1 + 1e-9), slot_s)
            tree = PricedTree(parent, *links.least_energy(np.ones(len(who)), limit_s))
            compute_j = float(self._compute_j(tree.airtime_s)[who].sum())
            return replace(tree, energy_j=tree.energy_j + compute_j, compute_j=compute_j)

        # The best split lies between any split and the airtime that its price calls for.
        low_s, high_s = min(fastest_s, slot_s), slot_s
        while high_s - low_s > 1e-8 * high_s:
            middle_s = (low_s + high_s) / 2
            ends_s = sorted((middle_s, links.airtime_s(self._price_w(middle_s, who))))
            low_s, high_s = max(low_s, ends_s[0]), min(high_s, ends_s[1])
        best = within(high_s)
        least_w = self._price_w(low_s * (1 - 1e-9), who)
        most_w = self._price_w(high_s * (1 + 1e-9), who) if high_s < slot_s else np.inf
        price_w = min(max(best.price_w, least_w), most_w)
        links_j = float(links.costs_j(price_w).sum())

        def hopeful(split_s: float) -> bool:
            floor_j = links_j - price_w * split_s + self._compute_j(split_s)[who].sum()
            return floor_j < best.energy_j * (1 - _TOLERANCE)

        # A table of rates offers only some airtimes. Try those that may beat the best so far.
        limit_s = max(high_s, min(links.airtime_s(least_w), slot_s))
        while limit_s >= fastest_s and hopeful(min(limit_s, high_s)):
            trial = within(limit_s)
            best = min(best, trial, key=lambda tree: tree.energy_j)
            if not (saving_w := self._price_w(trial.airtime_s, who)):
                break
            limit_s = trial.airtime_s - _TOLERANCE * best.energy_j / saving_w
        return replace(best, price_w=price_w)

    def _compute_j(self, uplink_s: float) -> Vector:
        """Return each node's weighted computation energy if the uplink takes this long."""
        state, cpus = self.state, self.cpus
        hz = np.maximum(state.cycles / (state.window_s - uplink_s), state.least_hz)
        return self.weight * state.cycles * (cpus.switched * hz**2 + cpus.steady_w / hz)

    def _slopes_w(self, uplink_s: float) -> Vector:
        """Return what one more second of uplink costs each CPU; 0 for one at its least speed."""
        state, cpus = self.state, self.cpus
        hz = state.cycles / (state.window_s - uplink_s)
        each_w = (2 * cpus.switched * hz**3 - cpus.steady_w).clip(0) * (hz > state.least_hz)
        return self.weight * each_w

    def _price_w(self, uplink_s: float, who: Indices) -> float:
        """Return what one more second of uplink costs these nodes together."""
        return float(self._slopes_w(uplink_s)[who].sum())

    def _split_s(self, price_w: float, who: Indices) -> float:
        """Return the longest uplink at which `_price_w` is no more than this price."""
        state = self.state
        with np.errstate(divide="ignore", invalid="ignore"):
            unhurried_s = state.cycles / state.least_hz
            who = who[np.argsort(-unhurried_s[who], kind="stable")]
            cpus, weight = self.cpus[who], self.weight[who]
            # The time to compute if only the first so many had to hurry, and below which they do.
            dynamic = 2 * (cpus.switched * weight * state.cycles[who] ** 3).cumsum()
            balanced_s = np.cbrt(dynamic / (price_w + (cpus.steady_w * weight).cumsum()))
            compute_s = np.minimum(np.where(dynamic, balanced_s, 0), unhurried_s[who])
        return min(state.window_s - float(compute_s.max()), state.slot_s)
