"""Search for trees within a limit of three hops or more, by branch and bound.

Each ascent gives a bound, levels from which to search locally, and arcs that no better tree can
have. Where dropping those is not enough, the search branches on a relay's level.
"""

import math
from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask
from common.wireless.plan import LEFT_OUT
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.deep.ascent import Ascent, LayeredGraph, ascend, margin
from server.scheduling.optimal.deep.levels import best_tree, highest_levels
from server.scheduling.optimal.deep.search import DeepSearch

_ASCENTS = 14
_STEPS = 12_000
"""This limits the steps of all ascents together. Floors of over about a hundred nodes reach it."""
_SHRUNK = 0.6
"""A graph that has shrunk to this share of its arcs gets another ascent before it is split."""


@dataclass(frozen=True)
class _Leaf:
    bound: float
    graph: LayeredGraph


class DepthLimitedSearch(DeepSearch):
    """This is a `TreeSearch` for trees of at most `hops` hops."""

    hops: int

    def __init__(self, start: Indices, hops: int) -> None:
        super().__init__(start)
        self.hops, self._steps, self._ascents = hops, 0, 0
        self._leaves: list[_Leaf] = []

    def improve(self, costs: Costs) -> None:
        self.costs = costs
        self._leaves = self._explored(_Leaf(0, LayeredGraph.of(costs, self.hops)))

    def tighten(self, aim: float, slack: float) -> float:
        while True:
            self._leaves.sort(key=lambda leaf: -leaf.bound)
            score = self._score(self.parent)
            bound = min(score, self._leaves[-1].bound if self._leaves else math.inf)
            if bound >= min(aim, score - slack) or self.spent:
                return bound
            self._leaves[-1:] = self._explored(self._leaves[-1])

    def _explored(self, leaf: _Leaf) -> list[_Leaf]:
        """Run one ascent on a leaf, and return what is left to search of it."""
        graph, score = leaf.graph, self._score(self.parent)
        # The tree that the search starts from is too poor a guide.
        guide = graph.holds(self.parent) if self._ascents else None
        ascent = ascend(graph, self.count, margin(self.costs, self.parent), guide)
        self._steps, self._ascents = self._steps + ascent.steps, self._ascents + 1
        self.spent = self._ascents >= _ASCENTS or self._steps > _STEPS
        if ascent.bound >= score * (1 - 1e-10):
            return []

        trial = self._from_paid_arcs(graph, ascent)
        if (trial_score := self._score(trial)) < score:
            self.parent, score = self.costs.flattened(trial), trial_score
        rest = graph.only(ascent.bound + graph.through(ascent.reduced) < score * (1 - 1e-10))
        shrunk = len(rest.cost) <= _SHRUNK * len(graph.cost)
        parts = [rest] if shrunk else self._split(rest, trial)
        return [_Leaf(max(leaf.bound, ascent.bound), part) for part in parts]

    def _from_paid_arcs(self, graph: LayeredGraph, ascent: Ascent) -> Indices:
        """Build a tree in which each node starts on its lowest level with a fully paid path."""
        costs, paid_up = self.costs, graph.to_es(ascent.reduced)[:, 1:] == 0
        level = paid_up.any(axis=1) * (paid_up.argmax(axis=1) + 1)
        # Some may have relied on an arc that is not listed.
        downward = costs.only((level[costs.relay] > 0) & (level[costs.relay] < level[costs.child]))
        tree = self._rerouted(costs, level * (downward.grown(self.hops) != LEFT_OUT))
        senders = _any(graph.tail // (self.hops + 1), graph.nodes).sum()
        complete = self.count == senders == (tree != LEFT_OUT).sum()
        return tree if complete else self._resized(tree)

    def _split(self, graph: LayeredGraph, tree: Indices) -> list[LayeredGraph]:
        """Branch on whether the node with the dearest hop is as low as in this tree."""
        node, level = np.divmod(graph.tail, self.hops + 1)
        for top in (highest_levels(tree, self.hops)[node], level[np.searchsorted(node, node)]):
            above = level > top  # failing that, on whether it is on its lowest level
            free = _any(node[above], graph.nodes) & _any(node[~above], graph.nodes)
            if free.any():
                others = node != np.where(free, self.costs.paid(tree), -1).argmax()
                return [graph.only(others | side).usable() for side in (above, ~above)]
        self.spent = True
        return [graph]

    def _spanning(self, costs: Costs, level: Indices) -> Indices:
        return best_tree(costs, level, self.hops)


def _any(nodes: Indices, count: int) -> Mask:
    return np.bincount(nodes, minlength=count) > 0
