"""Algorithm 1 classifies nodes as one-hop or two-hop, and selects the relays."""

from bisect import bisect
from collections.abc import Callable
from functools import cache

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.wireless.floor import ES

TERNARY_TOLERANCE = 1e-3
"""This is the paper's ε, as a share of the weakest direct gain, so that the scale does
not matter.
"""

# How many nodes have no path, then T_UL of the rest. Tuples compare in that order.
UplinkTime = tuple[int, float]


def route(hop_s: Matrix, may_relay: Mask, allow_direct: bool = True) -> Indices:
    """Return each node's parent on its fastest path. The nodes that may relay go direct."""
    parent = np.full(len(hop_s), ES)
    relays, others = np.flatnonzero(may_relay), np.flatnonzero(~may_relay)
    if len(relays):
        via_s = hop_s[others[:, None], relays] + hop_s[relays, ES]
        direct_s = hop_s[others, ES] if allow_direct else np.inf
        faster = via_s.min(axis=1) < direct_s
        parent[others[faster]] = relays[via_s.argmin(axis=1)[faster]]
    return parent


def own_hop_s(hop_s: Matrix, parent: Indices) -> Vector:
    """Return the airtime of each node's hop to its parent."""
    return hop_s[np.arange(len(parent)), parent]


def uplink_time(hop_s: Matrix, parent: Indices) -> UplinkTime:
    """Return the number of nodes without a path, and T_UL of the others.

    Every node transmits once. So does a relay, however many children it has.
    """
    airtime_s = own_hop_s(hop_s, parent)
    linked = np.isfinite(airtime_s)
    return int((~linked).sum()), float(airtime_s[linked].sum())


def classify(hop_s: Matrix, direct_gain: Vector, search: str) -> Indices:
    """Return the tree under the gain threshold that gives the shortest uplink.

    Nodes whose direct gain is above the threshold may relay. `search` is "ternary", as in the
    paper, or "scan" to try every threshold.
    """
    gains = sorted(set(direct_gain.tolist()))
    if not any(gains):
        return np.full(len(direct_gain), ES)

    routes = _Routes(hop_s, direct_gain)

    # The uplink time changes only where the threshold passes a node's gain.
    @cache
    def time_at_step(step: int) -> UplinkTime:
        return uplink_time(hop_s, routes.above(gains[step]))

    def time_at(threshold: float) -> UplinkTime:
        return time_at_step(bisect(gains, threshold) - 1)

    if search == "scan":
        return routes.above(min((time_at(gain), gain) for gain in reversed(gains))[1])
    return routes.above(ternary_search(time_at, gains))


class _Routes:
    """This is a faster `route` for many thresholds, each of which extends a higher one's paths."""

    def __init__(self, hop_s: Matrix, direct_gain: Vector) -> None:
        self._hop_s, self._gain = hop_s, direct_gain
        self._direct_s = hop_s[:, ES].copy()
        self._every = np.arange(len(direct_gain))
        self._thresholds = [np.inf]
        self._paths = [(self._direct_s, np.full(len(direct_gain), ES))]

    def above(self, threshold: float) -> Indices:
        """Return the tree in which the nodes above this direct gain may relay."""
        place, relays = bisect(self._thresholds, threshold), self._gain > threshold
        path_s, parent = self._paths[place]
        added = (relays & (self._gain <= self._thresholds[place])).nonzero()[0]
        if len(added):
            via_s = self._hop_s.take(added, axis=1)
            via_s += self._direct_s[added]
            best = via_s.argmin(axis=1)
            new_s, new = via_s[self._every, best], added[best]
            faster = np.where(new < parent, new_s <= path_s, new_s < path_s)  # ties as in `route`
            path_s = np.minimum(new_s, path_s)
            parent = np.where(faster, new, parent)
            self._thresholds.insert(place, threshold)
            self._paths.insert(place, (path_s, parent))
        return np.where(relays, ES, parent)


def ternary_search(time_at: Callable[[float], UplinkTime], gains: list[float]) -> float:
    """Return the threshold with the shortest uplink, supposing that the time has one minimum."""
    low, high = min(gains), max(gains)
    weakest = min(gain for gain in gains if gain > 0)
    while high - low > max(TERNARY_TOLERANCE * weakest, 1e-12 * high):
        left, right = low + (high - low) / 3, high - (high - low) / 3
        if time_at(left) > time_at(right):
            low = left
        else:
            high = right
    return (low + high) / 2
