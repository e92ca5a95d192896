"""Algorithm 2: drop the slowest nodes until the uplink meets its deadline."""

import numpy as np

from common.arrays import Indices, Matrix
from common.wireless.floor import ES
from common.wireless.plan import LEFT_OUT
from server.scheduling.classification import own_hop_s


def admit(hop_s: Matrix, parent: Indices, slot_s: float, aggregate: bool = True) -> Indices:
    """A child's delay includes its relay's hop, so it goes first and nobody is orphaned."""
    own_s = np.where(parent == LEFT_OUT, np.inf, own_hop_s(hop_s, np.maximum(parent, ES)))
    is_child = parent >= 0
    delay_s = own_s + np.where(is_child, own_s[parent.clip(0)], 0)
    # Without aggregation, a child also costs one more packet from its relay.
    added_s = np.where(np.isfinite(delay_s), own_s if aggregate else delay_s, np.inf)
    fastest_first = np.lexsort((is_child, delay_s))
    dropped = fastest_first[np.cumsum(added_s[fastest_first]) > slot_s]
    admitted = parent.copy()
    admitted[dropped] = LEFT_OUT
    return admitted
