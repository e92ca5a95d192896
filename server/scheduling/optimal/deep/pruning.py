"""The best part of a tree to keep, where a node needs all its ancestors: a tree knapsack."""

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.wireless.floor import ES


class Subtrees:
    """`units` is what each node is worth, in whole numbers. Nodes off the tree are never kept."""

    def __init__(self, parent: Indices, cost: Vector, units: Indices) -> None:
        self._units = units
        self._order, self._after = _preorder(parent)
        # The least cost of each worth from a place in that order on, with its ancestors kept.
        table = self._table = np.full((len(self._order) + 1, units.sum() + 1), np.inf)
        table[-1, 0] = 0
        for place, node in reversed(list(enumerate(self._order))):
            table[place] = table[self._after[place]]
            row = table[place, units[node] :]
            np.minimum(row, table[place + 1, : len(row)] + cost[node], out=row)

    @property
    def cost(self) -> Vector:
        """The least cost of each worth; infinite where no part has it."""
        return self._table[0]

    def kept(self, worth: int) -> Mask:
        kept, place = np.zeros(len(self._units), bool), 0
        while worth:
            if self._table[place, worth] == self._table[self._after[place], worth]:
                place = self._after[place]
            else:
                node = self._order[place]
                kept[node], worth, place = True, worth - self._units[node], place + 1
        return kept


def _preorder(parent: Indices) -> tuple[list[int], list[int]]:
    """The nodes, each before its subtree, and for each place the first beyond that subtree."""
    above = parent.tolist()
    children: dict[int, list[int]] = {}
    for node, to in enumerate(above):
        children.setdefault(to, []).append(node)
    order, stack = [], children.get(ES, [])
    while stack:
        order.append(stack.pop())
        stack += children.get(order[-1], [])
    size = [1] * (len(above) + 1)
    for node in reversed(order):
        size[above[node]] += size[node]
    return order, [place + size[node] for place, node in enumerate(order)]
