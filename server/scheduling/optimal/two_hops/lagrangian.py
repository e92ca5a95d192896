"""Compute a lower bound for the facility-location problem, and improve the solution on the way.

Drop the rule that a node has one parent, and pay it u for each parent that it takes. Then

    bound(u) = (the `count` smallest u) + Σ_j min(0, direct_j - u_j - Σ_i max(0, u_i - arc_ij))

holds for every u, and a subgradient method raises it to at best the LP relaxation. Where that
is not enough, the search branches on whether a relay is open.
"""

from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Mask, Vector
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.two_hops.facility import Solution, cheapest, local_search

_ROOT_CLIMBS = 2
_BRANCHINGS = 12
_ARC_BUDGET = 60_000
"""This limits the arcs of all branchings together.

On large floors each costs much and gains little.
"""
_STEPS = 50
_HEADROOM = 0.1
_PATIENCE = 6
_MEMORY = 0.5


@dataclass(frozen=True)
class Branch:
    """This is a node of the branch-and-bound tree, in which some relays are held open or closed."""

    fixed: Vector
    """This is -inf for a relay that is held open, inf for one held closed, and 0 for the rest."""
    price: Vector
    """These are the multipliers u that gave the best bound."""
    bound: float
    votes: Vector
    """This is how often the relaxed problem has lately opened each relay: roughly the LP's
    solution.
    """


def bound_and_improve(
    costs: Costs, count: int, best: Solution, aim: float, slack: float
) -> tuple[Solution, float]:
    """Return the best solution found, and a lower bound on all solutions.

    It stops when the bound reaches `aim` or comes within `slack` of the score, or when the work
    runs out.
    """
    most = np.minimum(costs.worth_paying(), costs.beyond)
    nothing = np.zeros(len(costs.direct))
    least = costs.least()
    root = Branch(nothing, _shared_costs(costs, best), -np.inf, nothing)
    leaves, arcs_left = [root], _ARC_BUDGET
    # On a large floor branching gains little, and a search that starts far from the best is slow.
    branchings, head_start = (_BRANCHINGS, 0.0) if costs.complete else (0, 0.45)
    for turn in range(_ROOT_CLIMBS + branchings):
        leaves.sort(key=lambda leaf: -leaf.bound)
        weakest, goal = leaves[-1], min(aim, best.score - slack)
        if weakest.bound >= goal or arcs_left < 0:
            break
        # Arcs above a node's ceiling on u add nothing to the bound, so they can be left out.
        top = np.maximum(best.fallback, weakest.price)
        floor = np.minimum(least, top)
        ceiling = np.minimum(most, top + _HEADROOM * (top - floor))
        near = costs.only(costs.arc <= ceiling[costs.child])
        if turn:
            elected = weakest.votes + head_start * best.relays > 0.5
            trial = local_search(near, elected, cheapest(count))
            best = min(best, trial, key=lambda found: found.score)
        scale = ceiling - floor + 0.01 * ceiling
        parts = [weakest] if turn < _ROOT_CLIMBS else _split(weakest, costs)
        if turn >= _ROOT_CLIMBS - 1:
            arcs_left -= len(near.arc)
        goal = min(aim, best.score - slack)
        leaves[-1:] = [
            _subgradient_ascent(near, count, part, ceiling, scale, best.score, goal)
            for part in parts
        ]
    return best, min(leaf.bound for leaf in leaves)


def _split(branch: Branch, costs: Costs) -> list[Branch]:
    """Branch on the relay where most is at stake."""
    free = (branch.fixed == 0) & np.isfinite(costs.direct)
    doubt = branch.votes * (1 - branch.votes) * np.where(free, costs.direct, 0)
    if not doubt.any():
        return [branch]
    chosen = np.arange(len(doubt)) == doubt.argmax()
    return [replace(branch, fixed=np.where(chosen, v, branch.fixed)) for v in (-np.inf, np.inf)]


def _subgradient_ascent(
    costs: Costs,
    count: int,
    branch: Branch,
    ceiling: Vector,
    scale: Vector,
    score: float,
    goal: float,
) -> Branch:
    """Raise a branch's bound by subgradient steps of Polyak's length, with momentum."""
    # Most relays would stay closed even at the highest prices.
    surplus = np.bincount(costs.relay, ceiling[costs.child] - costs.arc, len(ceiling))
    may_open = (costs.direct < (ceiling + surplus) * (1 + 1e-9)) | (branch.fixed < 0)
    costs = costs.only(may_open[costs.relay])
    price = current = np.minimum(branch.price, ceiling)
    bound = -np.inf
    votes = np.zeros(len(price))
    heading = 0.0 * price
    pace, stalled = 1.5, 0
    for _ in range(_STEPS):
        value, slope, opened = _relaxed(costs, count, current, branch.fixed)
        stalled += 1
        if value > bound:
            bound, price, stalled = value, current, 0
        elif stalled == _PATIENCE:
            pace, stalled = pace / 2, 0
        votes += 0.07 * (opened - votes)
        heading = _MEMORY * heading + slope if heading.any() else slope / (1 - _MEMORY)
        step = scale * heading
        if bound >= goal or not step.any():
            break
        current = np.minimum(current + pace * (score - value) / (step @ heading) * step, ceiling)
    return Branch(branch.fixed, price, max(bound, branch.bound), votes)


def _shared_costs(costs: Costs, solution: Solution) -> Vector:
    """Return a first u: a relay's nodes share its hop by what they would lose without it."""
    owned, nodes = solution.owner >= 0, len(solution.owner)
    regret = (solution.fallback - solution.paid) * owned
    total = np.bincount(solution.owner[owned], regret[owned], nodes)
    share = np.divide(costs.direct, total, out=np.ones(nodes), where=total > costs.direct)
    return solution.paid + regret * share[solution.owner.clip(0)]


def _relaxed(costs: Costs, count: int, price: Vector, fixed: Vector) -> tuple[float, Vector, Mask]:
    """Return bound(u), a subgradient, and the relays that the relaxed problem opens."""
    nodes = len(price)
    surplus = price.take(costs.child) - costs.arc
    active = (surplus > 0).nonzero()[0]
    relay = costs.relay.take(active)
    reduced = costs.direct - price - np.bincount(relay, surplus.take(active), nodes)
    opened = reduced + fixed < 0
    parents = opened + np.bincount(costs.child.take(active[opened.take(relay)]), minlength=nodes)
    wanted = np.ones(nodes)
    if count < nodes:
        wanted[price.argpartition(count)[count:]] = 0
    return float(price @ wanted + reduced[opened].sum()), wanted - parents, opened
