"""Search for trees of one or two hops."""

import numpy as np

from common.arrays import Indices, Vector
from common.wireless.plan import LEFT_OUT, children_count
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.two_hops.facility import cheapest, local_search, most_valuable
from server.scheduling.optimal.two_hops.lagrangian import bound_and_improve

_ARCS_BOUNDED = 250_000
"""This limits the arcs at all prices together. Only floors of many hundred nodes reach it."""


class TwoHopSearch:
    """This is a `TreeSearch` that finds relays by local search, and bounds by Lagrangian
    relaxation.
    """

    def __init__(self, start: Indices) -> None:
        self.parent, self.spent, self._count = start, False, _count(start)
        self._relays, self._arcs_left = children_count(start) > 0, _ARCS_BOUNDED

    def most_valuable(self, costs: Costs, value: Vector, budget: float) -> Indices:
        costs = _pruned(costs)
        found = local_search(costs, self._relays, most_valuable(value, budget))
        best = max(self.parent, found.parent, key=lambda parent: value[parent != LEFT_OUT].sum())
        reachable = np.isfinite(costs.worth_paying()).sum()
        while not np.ptp(value) and (count := _count(best) + 1) <= reachable:
            found = local_search(costs, found.relays, cheapest(count))
            if budget < found.score < np.inf:
                found, _ = bound_and_improve(costs, count, found, budget, 0)
            if found.score > budget:
                break
            best = found.parent
        return best

    def improve(self, costs: Costs) -> None:
        self._costs = _pruned(costs)
        self._found = local_search(self._costs, self._relays, cheapest(self._count))
        self.parent, self._relays = self._found.parent, self._found.relays

    def tighten(self, aim: float, slack: float) -> float:
        self._found, bound = bound_and_improve(self._costs, self._count, self._found, aim, slack)
        self.parent, self._relays = self._found.parent, self._found.relays
        self._arcs_left -= len(self._costs.arc)
        self.spent = self._arcs_left < 0 or not self._costs.complete
        return bound


def _pruned(costs: Costs) -> Costs:
    """Drop the arcs that are not worth paying for.

    Nodes without a direct link keep every arc, so that any feasible tree stays feasible.
    """
    most = np.where(np.isfinite(costs.direct), costs.worth_paying(), np.inf)
    return costs.only(costs.arc <= most[costs.child])


def _count(parent: Indices) -> int:
    return int((parent != LEFT_OUT).sum())
