"""The cheapest tree of any depth: a minimum spanning arborescence, by Chu, Liu and Edmonds.

Each node takes its cheapest hop. Nodes whose hops form a cycle become one group, which takes the
cheapest way out, counted beyond what the sender already pays.
"""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Vector
from common.wireless.floor import ES
from server.scheduling.costs import Costs
from server.scheduling.subtrees import Subtrees


@dataclass(frozen=True)
class Arborescence:
    parent: Indices
    within: Indices
    """The group that each group joined, or `ES`. The first groups are the nodes themselves."""
    charge: Vector
    """What leaving each group costs. Any tree pays it, if it has one of the group's nodes."""

    def bound(self, count: int) -> float:
        """On the cost of any tree of `count` nodes; exact if that is all of them."""
        if count >= len(self.parent):
            return float(self.charge.sum()) if count == len(self.parent) else np.inf
        is_node = np.arange(len(self.within)) < len(self.parent)
        return float(Subtrees(self.within, self.charge, is_node.astype(np.intp)).cost[count])


def arborescence(costs: Costs) -> Arborescence:
    """Every node must have a way to the ES."""
    nodes = len(costs.direct)
    # For each group: what it costs to reach each node and the ES, and which member would send.
    ways = {node: (row, np.full(nodes + 1, node)) for node, row in enumerate(costs.table())}
    group = np.append(np.arange(nodes), ES)
    within, charge, hop = [ES] * nodes, [0.0] * nodes, [(0, 0)] * nodes
    connected = {ES}
    for start in range(nodes):
        path: dict[int, int] = {}
        now = int(group[start])
        while now not in connected:
            if now in path:
                cycle = list(path)[path[now] :]
                now = len(within)
                row, sender = ways[cycle[0]]
                row = row - charge[cycle[0]]
                for member in cycle:
                    other, its_sender = ways.pop(member)
                    other = other - charge[member]
                    row, sender = np.minimum(row, other), np.where(other < row, its_sender, sender)
                    group[group == member], within[member] = now, now
                    del path[member]
                row[group == now] = np.inf
                ways[now] = row, sender
                within, charge, hop = [*within, ES], [*charge, 0.0], [*hop, (0, 0)]
            row, sender = ways[now]
            to = int(row.argmin())
            path[now], charge[now], hop[now] = len(path), float(row[to]), (int(sender[to]), to)
            now = int(group[to])
        connected.update(path)
    return Arborescence(_opened(nodes, within, hop), np.array(within, np.intp), np.array(charge))


def _opened(nodes: int, within: list[int], hop: list[tuple[int, int]]) -> Indices:
    """Outermost first, a group's hop replaces those of the groups that hold its sender."""
    parent, settled = np.full(nodes, ES), {ES}
    for outer in reversed(range(len(within))):
        if outer not in settled:
            inner, to = hop[outer]
            parent[inner] = ES if to == nodes else to
            while inner not in settled:
                settled.add(inner)
                inner = within[inner]
    return parent
