"""Choose relays by local search, as an uncapacitated facility location problem.

Every participant transmits once. So a relay is a facility that costs its own hop to the ES, and a
child is a customer that costs its hop to the relay.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.wireless.plan import ES, LEFT_OUT
from server.scheduling.optimal.costs import Costs

_MOVES_TRIED = 10
_MANY_ARCS = 60
_LEAST_GAIN = 1e-4
"""A step that gains less than this share of the score ends the search on a large floor."""

# From each node's cost and the relays: who takes part, a score to minimise, and what leaving
# each node out is worth at the margin.
Goal = Callable[[Vector, Mask], tuple[Mask, float, Vector]]


def cheapest(count: int) -> Goal:
    """Return the goal of taking `count` nodes at the least total cost."""

    def goal(cost: Vector, relays: Mask) -> tuple[Mask, float, Vector]:
        order = np.where(relays, -np.inf, cost).argsort(kind="stable")
        chosen = np.zeros(len(cost), bool)
        chosen[order[:count]] = True
        total = float(cost[chosen].sum()) if relays.sum() <= count else np.inf
        margin = cost[order[count - 1 : count + 1]].mean() if count < len(cost) else np.inf
        return chosen, total, np.full(len(cost), min(margin, 2 * total))

    return goal


def most_valuable(value: Vector, budget: float) -> Goal:
    """Return the goal of taking the most value within a budget: a greedy knapsack."""

    def goal(cost: Vector, relays: Mask) -> tuple[Mask, float, Vector]:
        ratio = cost / value
        order = np.where(relays, -np.inf, ratio).argsort(kind="stable")
        chosen = np.zeros(len(cost), bool)
        chosen[order[np.cumsum(cost[order]) <= budget]] = True
        if (relays & ~chosen).any():
            return chosen, np.inf, value
        margin = ratio[~chosen].min(initial=2 * budget / value.min())
        # Unused budget counts as part of the next node, so that small savings show.
        score = value[chosen].sum() + (budget - cost[chosen].sum()) / margin
        return chosen, -float(score), margin * value

    return goal


@dataclass(frozen=True)
class Solution:
    """This is a set of open relays with its best tree, and that tree's score under a goal."""

    relays: Mask
    parent: Indices
    score: float
    paid: Vector
    """This is each node's cost, or the worth of leaving it out.

    A relay pays 0, since its hop is the facility.
    """
    fallback: Vector
    """This is what each node would pay if its `owner` closed."""
    owner: Indices
    """This is the relay that a node uses or is. It is negative for none."""


def solve_for(costs: Costs, relays: Mask, goal: Goal) -> Solution:
    """Return the best tree with these relays."""
    usable = costs.only(relays[costs.relay])
    child, nodes = usable.child, len(relays)
    best = costs.direct.copy()
    np.minimum.at(best, child, usable.arc)
    owner = np.full(nodes, ES)
    winning = usable.arc == best[child]
    owner[child[winning]] = usable.relay[winning]
    chosen, score, leaving = goal(np.where(relays, costs.direct, best), relays)
    parent = np.where(chosen, np.where(relays, ES, owner), LEFT_OUT)

    owner = np.where(relays, np.arange(nodes), parent)
    fallback = np.minimum(costs.direct, leaving)
    np.minimum.at(fallback, child, np.where(usable.relay == owner[child], np.inf, usable.arc))
    paid = np.where(relays, 0, np.minimum(best, leaving))
    return Solution(relays, parent, score, paid, np.maximum(fallback, paid), owner)


def local_search(costs: Costs, relays: Mask, goal: Goal) -> Solution:
    """Open, close and swap relays for as long as the goal's score falls."""
    solution, last = solve_for(costs, relays, goal), np.inf
    least_gain = 0 if costs.complete else _LEAST_GAIN
    while np.isfinite(solution.score) and last - solution.score > least_gain * abs(solution.score):
        last = solution.score
        if len(costs.arc) > _MANY_ARCS * len(relays):
            # Forget arcs far worse than a node's second choice; the search only gets pickier.
            paid = np.where(solution.relays, solution.fallback, solution.paid)
            reach = 2 * solution.fallback - paid
            costs = costs.only(costs.arc <= reach[costs.child])
        for changed in _promising_moves(costs, solution):
            relays = solution.relays.copy()
            relays[changed] ^= True
            trial = solve_for(costs, relays, goal)
            if trial.score < solution.score - 1e-9 * abs(solution.score):
                solution = trial
                break
    return solution


def _promising_moves(costs: Costs, now: Solution) -> list[Indices]:
    """Return sets of nodes to toggle, ranked by the saving of each opening, closing and swap."""
    nodes, open_ = len(now.relays), now.relays.nonzero()[0]
    near = costs.only(costs.arc < now.fallback[costs.child])
    child, paid = near.child, now.paid[near.child]
    # Column 0 stands for closing nothing.
    width = len(open_) + 1
    column = np.where(now.owner >= 0, now.relays.cumsum()[now.owner], 0)
    regret = (now.fallback - now.paid) * (column > 0)

    won = np.maximum(paid - near.arc, 0)
    opening = now.paid - costs.direct + np.bincount(near.relay, won, nodes)
    opening[open_] = -np.inf
    closing = np.append(0, costs.direct[open_]) - np.bincount(column, regret, width)
    # In a swap, the new relay spares the old one's nodes some of their regret.
    spared = (now.fallback[child] - np.maximum(near.arc, paid)) * (column[child] > 0)
    hopeful = opening + closing.max() + np.bincount(near.relay, spared, nodes) + regret > 0
    new = hopeful.nonzero()[0]
    row = hopeful.cumsum() - 1
    arcs = hopeful[near.relay].nonzero()[0]
    saving = opening[new, None] + closing
    cell = row[near.relay[arcs]] * width + column[child[arcs]]
    saving += np.bincount(cell, spared[arcs], saving.size).reshape(-1, width)
    saving[row[new], column[new]] += regret[new]

    best_column = saving.argmax(axis=1)
    gains = np.append(saving[row[new], best_column], closing)
    good = (gains > 1e-9 * now.paid.sum()).nonzero()[0]
    good = good[np.argsort(-gains[good])][: nodes // 4 + _MOVES_TRIED]
    # A move opens one node and closes one; `nodes` stands for none.
    opened = np.append(new, np.full(width, nodes))[good]
    closed = np.append(nodes, open_)[np.append(best_column, np.arange(width))[good]]
    moves = np.stack((opened, closed), axis=1)
    tried = [*_combined(moves, near, now), *moves[:_MOVES_TRIED]]
    return [move[move < nodes] for move in tried]


def _combined(moves: Indices, near: Costs, now: Solution) -> list[Indices]:
    """Join moves that concern different nodes into one, since their savings roughly add up."""
    if len(moves) < 2:
        return []
    nodes = len(now.relays)
    moving = np.bincount(moves.ravel(), minlength=nodes + 1) > 0
    near, row = near.only(moving[near.relay]), moving.cumsum() - 1
    felt = near.only((near.arc < now.paid[near.child]) | now.relays[near.relay])
    concerns = np.zeros((row[-1] + 1, nodes), bool)
    concerns[row[felt.relay], felt.child] = True
    concerns[row[:-1][moving[:-1]], moving[:-1]] = True
    # Sets as whole numbers, which intersect much faster than arrays.
    bits = np.packbits(concerns, axis=1)[row[moves]]
    taken, together = 0, []
    for index, own in enumerate(bits[:, 0] | bits[:, 1]):
        if not taken & (concerned := int.from_bytes(own.tobytes())):
            taken |= concerned
            together.append(index)
    return [moves[together].ravel()] if len(together) > 1 else []
