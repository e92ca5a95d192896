"""Algorithm 2 drops the slowest nodes until the uplink meets its deadline."""

import numpy as np

from common.arrays import Indices, Matrix
from common.wireless.plan import ES, LEFT_OUT, depths, levels
from server.scheduling.paper.algorithm1_classification import own_hop_s


def admit(hop_s: Matrix, parent: Indices, slot_s: float, aggregate: bool = True) -> Indices:
    """Return the tree with as many of its fastest nodes as fit the slot at full power.

    A child's delay includes its relays' hops, so it is dropped before them and nobody is orphaned.
    """
    own_s = np.where(parent == LEFT_OUT, np.inf, own_hop_s(hop_s, np.maximum(parent, ES)))
    delay_s = own_s.copy()
    for level in levels(parent):
        delay_s[level] += delay_s[parent[level]]
    # Without aggregation, a child also costs one more packet from each relay above it.
    added_s = np.where(np.isfinite(delay_s), own_s if aggregate else delay_s, np.inf)
    fastest_first = np.lexsort((depths(parent), delay_s))
    dropped = fastest_first[np.cumsum(added_s[fastest_first]) > slot_s]
    admitted = parent.copy()
    admitted[dropped] = LEFT_OUT
    return admitted
