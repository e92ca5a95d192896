"""Find the best part of a tree to keep, where a node needs all its ancestors."""

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.wireless.plan import children_first, gathered


class TreeKnapsack:
    """This is the cheapest part of a tree for each total worth, by dynamic programming.

    `units` is what each node is worth, in whole numbers. Nodes off the tree are never kept.
    """

    def __init__(self, parent: Indices, cost: Vector, units: Indices) -> None:
        self._units = units
        self._order = children_first(parent)[::-1]
        size = gathered(parent, np.ones(len(parent), np.intp))[self._order]
        self._after = (np.arange(len(size)) + size).tolist()
        """This gives, for each place in the order, the first place beyond its node's subtree."""
        # The least cost of each worth from a place in that order on, with its ancestors kept.
        least = self._least = np.full((len(self._order) + 1, units.sum() + 1), np.inf)
        least[-1, 0] = 0
        for place, node in reversed(list(enumerate(self._order))):
            least[place] = least[self._after[place]]
            row = least[place, units[node] :]
            np.minimum(row, least[place + 1, : len(row)] + cost[node], out=row)
        self.cost: Vector = least[0]
        """This is the least cost of each worth, which is infinite where no part has it."""

    def kept(self, worth: int) -> Mask:
        """Return a mask of the nodes in the cheapest part that has this worth."""
        kept, place = np.zeros(len(self._units), bool), 0
        while worth:
            if self._least[place, worth] == self._least[self._after[place], worth]:
                place = self._after[place]
            else:
                node = self._order[place]
                kept[node] = True
                worth, place = worth - self._units[node], place + 1
        return kept
