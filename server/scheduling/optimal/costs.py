"""Define the graph that the searches work on: what each possible hop costs, in seconds
or joules.
"""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.wireless.plan import ES, LEFT_OUT, depths


@dataclass(frozen=True)
class Costs:
    """This is a directed graph with a cost on each hop.

    `direct` is the cost of each node's hop to the ES, and infinite if it has none. Arc k leads from
    `child[k]` to `relay[k]`, and costs `arc[k]`.
    """

    direct: Vector
    child: Indices
    relay: Indices
    arc: Vector
    beyond: Vector | float = np.inf
    """This is a lower bound on the cost of each node's arcs that are not listed.

    Only bounds need it.
    """

    @property
    def complete(self) -> bool:
        """Return whether every arc is listed."""
        return bool(np.isinf(self.beyond).all())

    def only(self, kept: Mask) -> "Costs":
        """Return the graph with only the arcs of this mask."""
        arcs = np.flatnonzero(kept)
        return Costs(self.direct, self.child[arcs], self.relay[arcs], self.arc[arcs], self.beyond)

    def among(self, members: Mask) -> "Costs":
        """Return the graph of these nodes alone, numbered in order."""
        if members.all():
            return self
        inner = self.only(members[self.child] & members[self.relay])
        number = members.cumsum() - 1
        return Costs(self.direct[members], number[inner.child], number[inner.relay], inner.arc)

    def matrix(self) -> Matrix:
        """Return the costs from row to column, with shape (n, n + 1) and the ES last."""
        matrix = np.full((len(self.direct), len(self.direct) + 1), np.inf)
        matrix[self.child, self.relay], matrix[:, ES] = self.arc, self.direct
        return matrix

    def paid(self, parent: Indices) -> Vector:
        """Return what each node's hop in this tree costs, or 0 if it is left out."""
        paid = np.where(parent == LEFT_OUT, 0, np.where(parent == ES, self.direct, np.inf))
        used = np.flatnonzero(parent[self.child] == self.relay)
        paid[self.child[used]] = self.arc[used]
        return paid

    def cheapest(self) -> tuple[Indices, Vector]:
        """Return each node's cheapest parent, and that hop's cost. A tie goes to the ES."""
        paid, parent = self.direct.copy(), np.full(len(self.direct), ES)
        np.minimum.at(paid, self.child, self.arc)
        best = np.flatnonzero(self.arc == paid[self.child])
        parent[self.child[best]] = self.relay[best]
        return np.where(paid == self.direct, ES, parent), paid

    def least(self) -> Vector:
        """Return the least that each node pays in any tree that has it."""
        return np.minimum(self.cheapest()[1], self.beyond)

    def worth_paying(self) -> Vector:
        """Return the most that a node need pay with two hops: it could open its own relay."""
        most = self.direct.copy()
        np.minimum.at(most, self.child, self.arc + self.direct[self.relay])
        return most

    def grown(self, hops: int | None, start: Indices | None = None) -> Indices:
        """Return the tree `start` with every node attached that can be, breadth first.

        Without a `start`, each node gets its least possible depth.
        """
        parent = np.full(len(self.direct), LEFT_OUT) if start is None else start
        depth, costs = np.append(depths(parent), 0), self
        while (out := parent == LEFT_OUT).any():
            costs, room = costs.only(out[costs.child]), ~out & (depth[:ES] < (hops or np.inf))
            offer, paid = costs.only(room[costs.relay]).cheapest()
            if not (joining := out & np.isfinite(paid)).any():
                break
            parent = np.where(joining, offer, parent)
            depth[:ES][joining] = depth[offer[joining]] + 1
        return parent

    def flattened(self, parent: Indices) -> Indices:
        """Return the shallowest tree in which nobody pays more. Long paths lose more updates."""
        paid = self.paid(parent)
        equal = self.only(self.arc <= paid[self.child])
        direct = np.where(self.direct <= paid, self.direct, np.inf)
        return Costs(direct, equal.child, equal.relay, equal.arc).grown(None)
