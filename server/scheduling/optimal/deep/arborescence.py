"""Find the cheapest tree of any depth: a minimum spanning arborescence, by Chu, Liu and Edmonds.

Each node takes its cheapest hop. Nodes whose hops form a cycle become one group, which takes the
cheapest way out, counted beyond what the sender already pays.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from common.arrays import Indices, Vector
from common.wireless.floor import ES
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.deep.pruning import TreeKnapsack


@dataclass(frozen=True)
class Arborescence:
    """This is the cheapest spanning tree, with the nested groups and charges that prove it so."""

    parent: Indices
    within: Indices
    """This is the group that each group joined, or `ES`.

    The first groups are the nodes themselves.
    """
    charge: Vector
    """This is the cost of leaving each group.

    Any tree that has one of the group's nodes pays it.
    """

    def bound(self, count: int) -> float:
        """Return a lower bound on any tree of `count` nodes. It is exact if that is all nodes."""
        if count >= len(self.parent):
            return float(self.charge.sum()) if count == len(self.parent) else np.inf
        is_node = np.arange(len(self.within)) < len(self.parent)
        return float(TreeKnapsack(self.within, self.charge, is_node.astype(np.intp)).cost[count])


def arborescence(costs: Costs) -> Arborescence:
    """Return the cheapest tree of all nodes, each of which must have a path to the ES."""
    nodes = len(costs.direct)
    # What it costs each group to reach each node and the ES, beyond its charge.
    ways, members = list(costs.matrix()), {}
    within, charge = np.full(2 * nodes, ES), np.zeros(2 * nodes)
    group, connected = np.append(np.arange(nodes), ES), {ES}
    target: dict[int, int] = {}
    for start in range(nodes):
        path: list[int] = []
        now = int(group[start])
        while now not in connected:
            if now in target:  # it is on the path
                first = path.index(now)
                path, cycle, now = path[:first], path[first:], len(ways)
                members[now], within[cycle] = cycle, now
                inside = (within[group] == now).nonzero()[0]
                ways.append(reduce(np.minimum, (ways[member] for member in cycle)))
                group[inside], ways[now][inside] = now, np.inf
            to = target[now] = int(ways[now].argmin())
            charge[now] = ways[now][to]
            ways[now] -= charge[now]
            path.append(now)
            now = int(group[to])
        connected.update(path)

    # Outermost first: the member that is nearest a group's target sends there, and not to its own.
    for outer in reversed(range(nodes, len(ways))):
        to = target[outer]
        target[min(members[outer], key=lambda member: ways[member][to])] = to
    parent = np.array([ES if target[node] == nodes else target[node] for node in range(nodes)])
    return Arborescence(parent, within[: len(ways)], charge[: len(ways)])
