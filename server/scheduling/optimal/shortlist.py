"""On a large floor, a search within a hop limit looks at only a few of each node's links."""

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.wireless.plan import ES, ChannelState

_ALL_LINKS = 500**2
"""The most links that a search can afford, summed over the levels of a tree."""
_LINKS = 48


def shortlist(
    state: ChannelState, hop_s: Matrix, limit: int | None, tree: Indices | None
) -> tuple[Indices, Indices, Vector]:
    """Return the listed links' children and relays, and each node's best gain that is not listed.

    Besides the strongest links, the list has those of `tree` and of the quickest paths to the ES,
    so that all who can take part still can.
    """
    nodes, gain, every = len(state), state.gain[:, :ES], np.arange(len(state))
    if limit == 1:
        return every[:0], every[:0], np.zeros(nodes)
    if limit is None or nodes <= _LINKS or nodes**2 * (limit - 1) <= _ALL_LINKS:
        return *np.divmod(np.flatnonzero(gain > 0), nodes), np.zeros(nodes)
    rest = np.partition(gain, -_LINKS - 1, axis=1)[:, -_LINKS - 1].copy()
    listed, way_s = gain > rest[:, None], hop_s[:, ES].copy()
    if tree is not None:
        listed[tree >= 0, tree[tree >= 0]] = True

    # With two hops, a tree as good as `paper`'s has the quick paths of those who have a choice.
    child = every if limit > 2 else np.flatnonzero(way_s > state.slot_s)
    first_s = hop_s[child, :ES]
    for _ in range(limit - 1):
        through_s = first_s + way_s
        quicker = np.flatnonzero(through_s.min(axis=1) < way_s[child])
        if not len(quicker):
            break
        relay = through_s[quicker].argmin(axis=1)
        listed[child[quicker], relay] = True
        way_s[child[quicker]] = through_s[quicker, relay]
    return *np.divmod(np.flatnonzero(listed), nodes), rest
