"""`scheduler=optimal` admits as many nodes as the deadline allows, and then spends the least.

A plan is compared with the one for a hop less, unless a bound shows that it would win. So more hops
are never worse, although the searches are not exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Indices, Vector
from common.settings import Settings
from common.wireless.plan import ES, LEFT_OUT, ChannelState, Plan, depths
from server.scheduling.allocation import plan_with
from server.scheduling.optimal.deep.limited import DepthLimitedSearch
from server.scheduling.optimal.deep.search import AnyDepthSearch
from server.scheduling.optimal.exhaustive import cheapest_of_all, most_valuable_of_all
from server.scheduling.optimal.hops import Hops, PricedTree
from server.scheduling.optimal.price_search import TreeSearch, least_energy
from server.scheduling.optimal.problem import EXACT, Problem
from server.scheduling.optimal.two_hops.search import TwoHopSearch
from server.scheduling.paper.algorithm1_classification import classify
from server.scheduling.paper.algorithm2_admission import admit

EXHAUSTIVE_NODES = 7
"""Every tree is tried for up to this many nodes. Beyond two hops, the limit is one fewer."""
_COMPARED_NODES = 100
"""A floor with more nodes than this compares a deeper plan only with the plan for two hops."""


@dataclass(frozen=True)
class _SearchResult:
    """This is a tree, and lower bounds on those with as many nodes within the limit that was
    searched.
    """

    tree: PricedTree
    bound_j: float = 0
    """This is the bound on the tree's weighted `energy_j`. The other two are on plain joules."""
    uplink_bound_j: float = 0
    total_bound_j: float = 0

    @property
    def depth(self) -> int:
        return int(depths(self.tree.parent).max())


def optimal(state: ChannelState, settings: Settings) -> Plan:
    """Return the best plan that the searches find, with lower bounds on its energy."""
    problem, limit = Problem(state, settings), settings.scheduler.max_hops
    searches = _searches(problem, limit)
    within = [found.tree for found in searches.values() if found.depth <= (limit or len(state))]
    tree = max(reversed(within), key=problem.rank)  # of equals, the one for the fewest hops

    # A bound from a search with fewer hops, or for another number of nodes, does not apply.
    wide = {hops: found for hops, found in searches.items() if hops in (None, limit)}
    bounds = [found for found in wide.values() if found.tree.count == tree.count]
    bounds = bounds or [_cheapest(problem, problem.hops(list(wide)[-1], tree.parent), tree.parent)]
    return replace(
        plan_with(state, tree.parent, tree.power_w, settings.radio),
        energy_bound_j=max(found.uplink_bound_j for found in bounds),
        total_bound_j=max(found.total_bound_j for found in bounds) if problem.total else None,
    )


def _searches(problem: Problem, limit: int | None) -> dict[int | None, _SearchResult]:
    """Search at falling hop limits, until no tree with fewer hops can beat those found."""
    searches: dict[int | None, _SearchResult] = {}
    every_limit, candidates = len(problem.state) <= _COMPARED_NODES, []
    if limit not in (1, 2):
        free = searches[None] = _search_within(problem, None)
        if free.depth <= (limit or free.depth):
            if problem.unbeaten(free.tree, free.bound_j, None):
                return searches
            # Higher limits all get one plan, so that the series ends with that for no limit.
            top = max(free.depth + 1, 2) if every_limit else 2
            limit, candidates = min(limit or top, top), [free]
    while limit:
        searches[limit] = _search_within(problem, limit)
        candidates.append(searches[limit])
        limit = limit - 1 if every_limit else min(limit - 1, 2)
        best = max(candidates, key=lambda found: problem.rank(found.tree))
        if limit and problem.unbeaten(best.tree, best.bound_j, limit):
            break
    return searches


def _search_within(problem: Problem, limit: int | None) -> _SearchResult:
    """Admit as many nodes as fit within this hop limit, and then find their cheapest tree."""
    state, hop_s = problem.state, problem.hop_s
    parent = np.full(len(state), ES)
    if limit == 2:  # starting from the paper's tree makes the result never worse than it
        parent = classify(hop_s, state.gain[:, ES], problem.settings.scheduler.search)
    parent = admit(hop_s, parent, state.slot_s)
    hops = problem.hops(limit, parent)
    if (parent == LEFT_OUT).any() and (hop_s[:, ES] <= state.slot_s).any():
        parent = most_participants(hops, parent, problem.value)
    return _cheapest(problem, hops, parent)


def most_participants(hops: Hops, start: Indices, value: Vector) -> Indices:
    """Return the tree with the most value that fits the slot at full power."""
    if _is_small(hops):
        return most_valuable_of_all(hops, start, value)
    return _search(hops, start).most_valuable(hops.airtimes(), value, hops.state.slot_s)


def _cheapest(problem: Problem, hops: Hops, parent: Indices) -> _SearchResult:
    """Find the cheapest tree with as many nodes as `parent`; under weights, with the same ones."""
    if (parent == LEFT_OUT).all():
        return _SearchResult(PricedTree(parent, np.zeros(0), 0, 0, 0))
    # With no limit, the search can afford to be exact.
    gap = problem.settings.scheduler.gap if hops.limit else EXACT / 2
    limit = hops.limit

    def least(hops: Hops, start: Indices) -> tuple[PricedTree, float]:
        if _is_small(hops):
            return cheapest_of_all(hops, start)
        return least_energy(hops, _search(hops, start), gap)

    tree, bound_j = least(hops, parent)
    uplink_bound_j = total_bound_j = bound_j
    if problem.total:
        tree, bound_j = least(problem.hops(limit, tree.parent, total=True), tree.parent)
        total_bound_j = bound_j
    if problem.weighted:
        tree, bound_j = least(problem.hops(limit, parent, problem.total, weighted=True), parent)
    return _SearchResult(tree, bound_j, uplink_bound_j, total_bound_j)


def _is_small(hops: Hops) -> bool:
    return len(hops.state) <= (EXHAUSTIVE_NODES if hops.limit in (1, 2) else EXHAUSTIVE_NODES - 1)


def _search(hops: Hops, start: Indices) -> TreeSearch:
    if hops.limit is None:
        return AnyDepthSearch(start)
    return TwoHopSearch(start) if hops.limit <= 2 else DepthLimitedSearch(start, hops.limit)
