"""Choose the members of a tree of three hops or more, and search without a hop limit.

If not all take part, the search alternates: it finds the best tree on those who do, attaches the
others to it, and keeps the best part of that.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.wireless.plan import ES, LEFT_OUT, depths
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.deep.arborescence import arborescence
from server.scheduling.optimal.deep.pruning import TreeKnapsack
from server.scheduling.optimal.price_search import TreeSearch

_VALUE_STEPS = 2000
"""Unequal values are rounded up to a multiple of their sum divided by this number."""


class DeepSearch(TreeSearch):
    """This is the part of a `TreeSearch` that chooses members. A subclass finds spanning trees."""

    spent = False
    hops: int | None = None
    costs: Costs

    def __init__(self, start: Indices) -> None:
        self.parent, self.count = start, int((start != LEFT_OUT).sum())

    @abstractmethod
    def _spanning(self, costs: Costs, level: Indices) -> Indices:
        """Return a cheap tree of all these nodes. Each has a possible parent on a lower level."""

    def most_valuable(self, costs: Costs, value: Vector, budget: float) -> Indices:
        """Return the tree with the most value that costs no more than the budget."""
        self.costs, units = costs, np.ones(len(value), np.intp)
        whole = self._rerouted(costs, depths(costs.grown(self.hops)))
        if self._score(whole) <= budget:
            return whole

        def affordable(cost: Vector) -> int:
            return int(np.flatnonzero(cost <= budget)[-1])

        best = self._refitted(whole, units, affordable)
        while (count := int((best != LEFT_OUT).sum()) + 1) <= (whole != LEFT_OUT).sum():
            self.count = count
            self.parent = min(self._resized(best), self._resized(whole), key=self._score)
            if self._score(self.parent) > budget:
                self.improve(costs)
            if self._score(self.parent) > budget:
                self.tighten(budget, 0)
            if self._score(self.parent) > budget:
                break
            best = self._refitted(self.parent, units, affordable)
        if not np.ptp(value):
            return best
        units = np.ceil(value / value.sum() * _VALUE_STEPS).astype(np.intp)
        # A valuable node far away is affordable only along a short path.
        starts = best, whole, _shortest_paths(costs, self.hops)
        trees = (self._refitted(tree, units, affordable) for tree in starts)
        return max(best, *trees, key=lambda parent: value[parent != LEFT_OUT].sum())

    def _score(self, parent: Indices) -> float:
        """Return a tree's cost, which is infinite if it has too few nodes."""
        enough = (parent != LEFT_OUT).sum() >= self.count
        return float(self.costs.paid(parent).sum()) if enough else np.inf

    def _rerouted(self, costs: Costs, level: Indices) -> Indices:
        """Return a cheap tree of the nodes that have a level above 0."""
        members, parent = level > 0, np.full(len(level), LEFT_OUT)
        if members.any():
            inner = self._spanning(costs.among(members), level[members])
            parent[members] = np.append(np.flatnonzero(members), ES)[inner]
        return parent

    def _resized(self, parent: Indices) -> Indices:
        """Return a cheap tree of `count` nodes much like this one; fewer if it cannot grow."""

        def wanted(cost: Vector) -> int:
            return min(self.count, int(np.isfinite(cost).sum()) - 1)

        return self._refitted(parent, np.ones(len(parent), np.intp), wanted)

    def _refitted(self, parent: Indices, units: Indices, pick: Callable[[Vector], int]) -> Indices:
        """Grow, prune and reroute a tree for as long as that improves it.

        `pick` chooses the worth to prune it to, given the least cost of each worth.
        """
        costs, best = self.costs, (-1, 0.0)
        while True:
            grown = costs.grown(self.hops, parent)
            if (grown != parent).any():
                grown = self._rerouted(_holding(costs, parent), depths(grown))
            parts = TreeKnapsack(grown, costs.paid(grown), units)
            worth = pick(parts.cost)
            if (worth, -parts.cost[worth] * (1 + 1e-9)) <= best:
                return parent
            parent = self._rerouted(costs, depths(grown) * parts.kept(worth))
            best = worth, -costs.paid(parent).sum()


class AnyDepthSearch(DeepSearch):
    """This is a `TreeSearch` without a hop limit, which is exact if all nodes take part."""

    def improve(self, costs: Costs) -> None:
        self.costs = costs
        members: Mask = costs.grown(None) != LEFT_OUT
        self._whole = arborescence(costs.among(members))
        whole = np.full(len(members), LEFT_OUT)
        whole[members] = np.append(np.flatnonzero(members), ES)[self._whole.parent]
        if self.count < members.sum():
            whole = min(self._resized(self.parent), self._resized(whole), key=self._score)
        self.parent = costs.flattened(whole)

    def tighten(self, aim: float, slack: float) -> float:
        return self._whole.bound(self.count)

    def _spanning(self, costs: Costs, level: Indices) -> Indices:
        return arborescence(costs).parent


def _holding(costs: Costs, parent: Indices) -> Costs:
    """Return the graph in which the nodes of a tree have no other hop."""
    out = parent == LEFT_OUT
    kept = costs.only(out[costs.child] | (parent[costs.child] == costs.relay))
    return replace(kept, direct=np.where(parent < 0, costs.direct, np.inf))


def _shortest_paths(costs: Costs, hops: int | None) -> Indices:
    """Return the tree of the nodes whose cheapest path to the ES is within the limit."""
    way = np.full(len(costs.direct), np.inf)
    while True:
        parent, shorter = replace(costs, arc=costs.arc + way[costs.relay]).cheapest()
        if (shorter == way).all():
            kept = np.isfinite(way) & (depths(parent) <= (hops or np.inf))
            return np.where(kept, parent, LEFT_OUT)
        way = shorter
