"""Search exhaustively, by trying every tree when there are only a few nodes."""

import itertools
from functools import cache

import numpy as np

from common.arrays import Indices, Vector
from common.wireless.plan import ES, LEFT_OUT
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.hops import Hops, PricedTree
from server.scheduling.optimal.price_search import better


@cache
def all_trees(nodes: int, hops: int) -> Indices:
    """Return every tree as a row, the shallower first: 29,724 for 7 nodes and two hops."""
    if hops <= 2:
        rows: list[tuple[int, ...]] = []
        for direct in itertools.product((False, True), repeat=nodes):
            relays = itertools.compress(range(nodes), direct) if hops == 2 else ()
            others = (LEFT_OUT, *relays)
            rows += itertools.product(*((ES,) if is_direct else others for is_direct in direct))
        return np.array(rows)
    trees = np.indices([nodes + 2] * nodes, np.int8).reshape(nodes, -1).T + LEFT_OUT
    # Negative indices make the ES and `LEFT_OUT` their own parents.
    step = np.c_[trees, np.tile([LEFT_OUT, ES], (len(trees), 1)).astype(np.int8)]
    rows_, at = np.arange(len(trees))[:, None], trees
    for _ in range(hops - 2):
        at = step[rows_, at]
    valid = ((step[rows_, at] == ES) | (trees == LEFT_OUT)).all(axis=1)
    return np.r_[all_trees(nodes, hops - 1), trees[valid & (at >= 0).any(axis=1)]]


def most_valuable_of_all(hops: Hops, start: Indices, value: Vector) -> Indices:
    """Return the tree with the most value among all that fit the slot. A tie goes to `start`."""
    trees = _fitting(hops)
    best = trees[((trees != LEFT_OUT) @ value).argmax()]
    return max(start, best, key=lambda parent: value[parent != LEFT_OUT].sum())


def cheapest_of_all(hops: Hops, start: Indices) -> tuple[PricedTree, float]:
    """Return the cheapest tree with as many nodes as `start`, and a lower bound on its energy.

    Trees are priced in the order of their lower bounds, until none can beat the best.
    """
    best, trees = hops.priced(start, fits=True), _fitting(hops)
    assert best is not None
    trees = trees[(trees != LEFT_OUT).sum(axis=1) == best.count]
    bounds_j, latest = np.zeros(len(trees)), best
    while len(trees):
        if latest is best:
            costs, rebate_j = hops.relaxed(best.price_w, best)
            bounds_j = np.maximum(bounds_j, _tree_costs(costs, trees) - rebate_j)
        first = int(bounds_j.argmin())
        latest = hops.priced(trees[first], fits=True) or best
        best, bounds_j[first] = better(best, latest), np.inf
        hopeful = bounds_j < best.energy_j * (1 - 1e-9)
        trees, bounds_j = trees[hopeful], bounds_j[hopeful]
    return best, best.energy_j * (1 - hops.accuracy)


def _fitting(hops: Hops) -> Indices:
    """Return all trees within the hop limit that fit the slot at full power."""
    nodes = len(hops.state)
    trees = all_trees(nodes, min(hops.limit or nodes, nodes))
    return trees[_tree_costs(hops.airtimes(), trees) <= hops.state.slot_s]


def _tree_costs(costs: Costs, trees: Indices) -> Vector:
    matrix = np.insert(costs.matrix(), ES, 0, axis=1)  # a column for `LEFT_OUT`
    return matrix[np.arange(len(matrix)), trees].sum(axis=1)
