"""Every two-hop tree on a few nodes."""

import itertools
from functools import cache

import numpy as np

from common.arrays import Indices
from common.wireless.floor import ES
from common.wireless.plan import LEFT_OUT


@cache
def all_trees(nodes: int) -> Indices:
    """One parent array a row: 29,724 of them for 7 nodes."""
    trees: list[tuple[int, ...]] = []
    for direct in itertools.product((False, True), repeat=nodes):
        others = (LEFT_OUT, *itertools.compress(range(nodes), direct))
        trees += itertools.product(*((ES,) if is_direct else others for is_direct in direct))
    return np.array(trees)
