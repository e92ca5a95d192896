"""Compute a lower bound on trees of limited depth, by Wong's dual ascent on a layered graph.

A node has a copy on each level. A hop leads one level down, or to the ES, and going down among a
node's own copies is free. Every participant needs a way out of any set of copies that holds its
own. So it can be charged for such a set, as long as no hop is charged more than it costs.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.wireless.plan import LEFT_OUT, children_count
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.deep.levels import highest_levels

_CAP_GROWTH = 1.05


@dataclass(frozen=True)
class LayeredGraph:
    """This is a graph with a copy of each node on each level. Its arcs are sorted by tail.

    Node i's copy on level h is i · (hops + 1) + h, and level 0 stands for the ES. A tree has each
    node on level `hops` less its subtree's height.
    """

    nodes: int
    hops: int
    tail: Indices
    head: Indices
    cost: Vector

    @classmethod
    def of(cls, costs: Costs, hops: int) -> "LayeredGraph":
        nodes = len(costs.direct)
        width = hops + 1
        levels = np.arange(1, hops + 1)[:, None]
        # An arc that is not listed counts as if it led straight to the ES.
        direct = np.where(levels > 1, np.minimum(costs.direct, costs.beyond), costs.direct)
        tail = np.append(np.arange(nodes) * width + levels, costs.child * width + levels[1:])
        head = np.append(np.zeros(nodes * hops, np.intp), costs.relay * width + levels[:-1])
        cost = np.append(direct, np.tile(costs.arc, hops - 1))
        order = tail.argsort(kind="stable")
        return cls(nodes, hops, tail[order], head[order], cost[order]).usable()

    def usable(self) -> "LayeredGraph":
        """Return the graph with only the arcs that lie on a path from the top level to the ES."""
        return self.only(np.isfinite(self.through(self.cost)))

    def holds(self, parent: Indices) -> Mask:
        """Return a mask of the arcs that this tree uses."""
        level, width = highest_levels(parent, self.hops), self.hops + 1
        head = np.full(self.nodes * width, -1)
        sender = np.flatnonzero(parent != LEFT_OUT)
        to = parent[sender]
        head[sender * width + level[sender]] = (to >= 0) * (to * width + level[sender] - 1)
        return head[self.tail] == self.head

    def only(self, kept: Mask) -> "LayeredGraph":
        arcs = np.flatnonzero(kept)
        return LayeredGraph(
            self.nodes, self.hops, self.tail[arcs], self.head[arcs], self.cost[arcs]
        )

    def to_es(self, cost: Vector) -> Matrix:
        """Return the cost of the cheapest path from each copy, with shape (nodes, hops + 1)."""
        way = np.full((self.nodes, self.hops + 1), np.inf)
        level = self.tail % (self.hops + 1)
        way[:, 0] = 0
        for h in range(1, self.hops + 1):
            arcs = np.flatnonzero(level == h)
            way[:, h] = way[:, h - 1] if h > 1 else np.inf
            np.minimum.at(way.ravel(), self.tail[arcs], cost[arcs] + way.take(self.head[arcs]))
        return way

    def through(self, cost: Vector) -> Vector:
        """Return the cost of the cheapest path from the top level to the ES along each arc."""
        way = np.full((self.nodes, self.hops + 1), np.inf)
        level = self.tail % (self.hops + 1)
        way[:, -1] = 0
        for h in range(self.hops, 1, -1):
            arcs = np.flatnonzero(level == h)
            np.minimum.at(way.ravel(), self.head[arcs], cost[arcs] + way.take(self.tail[arcs]))
        return way.take(self.tail) + cost + self.to_es(cost).take(self.head)


@dataclass(frozen=True)
class Ascent:
    """This is the lower bound that one dual ascent reached, and the steps that it took."""

    bound: float
    reduced: Vector
    """These are the arcs' reduced costs. A tree costs at least the bound plus those of its arcs."""
    steps: int


def ascend(graph: LayeredGraph, count: int, cap: float, guide: Mask | None = None) -> Ascent:
    """Charge the nodes until `count` of them reach the ES along arcs that are paid in full.

    No node is charged over `cap` while that is possible: it would use up arcs in vain.
    """
    nodes, width, head, reduced = graph.nodes, graph.hops + 1, graph.head, graph.cost.copy()
    arcs = np.arange(len(head))
    first = np.searchsorted(graph.tail, np.arange(nodes * width + 1)).tolist()
    outside = np.ones((nodes, nodes * width), bool)
    outside.reshape(nodes, nodes, width)[np.arange(nodes), np.arange(nodes), 1:] = False
    cuts = [arcs[first[node * width] : first[(node + 1) * width]] for node in range(nodes)]
    charged = [0.0 if len(cut) else np.inf for cut in cuts]
    waiting = [node for node in range(nodes) if len(cuts[node])]
    arrived, steps = 0, 0
    while waiting and arrived < count:
        # The smallest cut first: its charge uses up the least.
        queue, waiting = sorted((len(cuts[node]), node) for node in waiting), []
        while queue:
            node = heapq.heappop(queue)[1]
            cut, out, steps = cuts[node], outside[node], steps + 1
            left = reduced[cut]
            charge = min(left[left.argmin()], cap - charged[node])
            if charge > 0:
                left -= charge
                reduced[cut] = left
                charged[node] += charge
            reached = head[cut[left == 0]].tolist()
            if not reached:
                waiting.append(node)
            elif 0 in reached:
                arrived += 1
            else:
                parts = [cut]
                for copy in sorted(set(reached)):
                    lowest = copy
                    while lowest % width and out[lowest]:
                        out[lowest], lowest = False, lowest - 1
                    parts.append(arcs[first[lowest + 1] : first[copy + 1]])
                cut = np.concatenate(parts)
                cuts[node] = cut = cut[out[head[cut]]]
                if len(cut):
                    key = len(cut)
                    if guide is not None:
                        key += len(head) * int(np.count_nonzero(guide[cut]))
                    heapq.heappush(queue, (key, node))
                else:
                    charged[node] = np.inf
        cap *= _CAP_GROWTH
    return Ascent(float(np.sort(charged)[:count].sum()), reduced, steps)


def margin(costs: Costs, parent: Indices) -> float:
    """Return a cap for `ascend`: the dearest leaf of a good tree, unless it has all senders."""
    least = costs.cheapest()[1]
    if not np.isfinite(least[parent == LEFT_OUT]).any():
        return np.inf
    paid = costs.paid(parent)
    leaves = (children_count(parent) == 0) & np.isfinite(paid)
    return float(paid[leaves].max(initial=least.min()))
