"""Improve a tree of limited depth by local search.

Give every node a level from 1 to the limit, and let it send to the cheapest node on a lower level,
or to the ES. Any levels then give a tree within the limit, and a move changes one node's level.
"""

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.wireless.plan import ES, depths
from server.scheduling.optimal.costs import Costs

_MANY_ARCS = 60


def highest_levels(parent: Indices, hops: int) -> Indices:
    """Return the levels that leave each node of a tree the widest choice of parents."""
    level, child = np.full(len(parent), hops), np.flatnonzero(parent >= 0)
    for _ in range(hops - 1):
        np.minimum.at(level, parent[child], level[child] - 1)
    return level


def best_tree(costs: Costs, level: Indices, hops: int) -> Indices:
    """Return a tree of all nodes that no move improves. Each must have a parent under `level`."""
    every = np.arange(len(level))
    score = np.inf
    highest, stalls = True, 0
    while True:
        lower = costs.only(level[costs.relay] < level[costs.child])
        parent, paid = lower.cheapest()
        stalls = 0 if paid.sum() < score * (1 - 1e-9) else stalls + 1
        if stalls == 2:
            return parent
        score, own = paid.sum(), _at_each_level(costs, level, hops)
        fallback = lower.only(lower.relay != parent[lower.child]).cheapest()[1]
        saving = paid[:, None] - own + _for_others(costs, level, parent, paid, fallback, hops)
        if len(costs.arc) > _MANY_ARCS * len(level):
            # Keep what each node would need if it or its parent moved; the search gets pickier.
            best_of_level = costs.arc == own[costs.child, level[costs.relay].clip(max=hops - 1)]
            costs = costs.only(best_of_level | (costs.arc <= fallback[costs.child]))
        node, to = divmod(int(saving.argmax()), hops)
        if saving[node, to] > 2e-9 * score:
            level = np.where(every == node, to + 1, level)
        else:  # the same tree has other levels, which allow other moves
            level = highest_levels(parent, hops) if highest else depths(parent)
            highest = not highest


def _at_each_level(costs: Costs, level: Indices, hops: int) -> Matrix:
    """Return what each node would pay on each level, with shape (nodes, hops); level 1 is first."""
    own = np.full((len(level), hops + 1), np.inf)
    own[:, 0] = costs.direct
    np.minimum.at(own.ravel(), costs.child * (hops + 1) + level[costs.relay], costs.arc)
    return np.minimum.accumulate(own[:, :hops], axis=1)


def _for_others(
    costs: Costs, level: Indices, parent: Indices, paid: Vector, fallback: Vector, hops: int
) -> Matrix:
    """Return what the others save if a node moves to each level, and so wins or loses children."""

    def by_level(relay: Indices, child: Indices, amount: Vector) -> Matrix:
        place = relay * hops + level[child] - 1
        return np.bincount(place, amount, len(level) * hops).reshape(-1, hops).cumsum(axis=1)

    cheaper = costs.only(costs.arc < paid[costs.child])
    child = np.flatnonzero(parent != ES)
    won = by_level(cheaper.relay, cheaper.child, paid[cheaper.child] - cheaper.arc)
    return won[:, -1:] - won - by_level(parent[child], child, (fallback - paid)[child])
