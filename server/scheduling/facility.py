"""Choosing relays as uncapacitated facility location: local search.

Every participant transmits once. So a relay is a facility that costs its own hop to the ES,
and a child is a customer that costs its hop to the relay.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.wireless.floor import ES
from common.wireless.plan import LEFT_OUT
from server.scheduling.costs import Costs

_MOVES_TRIED = 10
_MANY_ARCS = 60

# From each node's cost and the relays: who takes part, a score to minimise, and what leaving
# each node out is worth at the margin.
Goal = Callable[[Vector, Mask], tuple[Mask, float, Vector]]


def cheapest(count: int) -> Goal:
    """Serve `count` nodes at the least total cost."""

    def goal(cost: Vector, relays: Mask) -> tuple[Mask, float, Vector]:
        order = np.where(relays, -np.inf, cost).argsort(kind="stable")
        served = np.zeros(len(cost), bool)
        served[order[:count]] = True
        total = float(cost[served].sum()) if relays.sum() <= count else np.inf
        margin = cost[order[count - 1 : count + 1]].mean() if count < len(cost) else np.inf
        return served, total, np.full(len(cost), min(margin, 2 * total))

    return goal


def most_valuable(value: Vector, budget: float) -> Goal:
    """Serve the most value within a budget: a knapsack, filled by cost per value."""

    def goal(cost: Vector, relays: Mask) -> tuple[Mask, float, Vector]:
        ratio = cost / value
        order = np.where(relays, -np.inf, ratio).argsort(kind="stable")
        served = np.zeros(len(cost), bool)
        served[order[np.cumsum(cost[order]) <= budget]] = True
        if (relays & ~served).any():
            return served, np.inf, value
        margin = ratio[~served].min(initial=2 * budget / value.min())
        # Unused budget counts as part of the next node, so that small savings show.
        score = value[served].sum() + (budget - cost[served].sum()) / margin
        return served, -float(score), margin * value

    return goal


@dataclass(frozen=True)
class Solution:
    relays: Mask
    parent: Indices
    score: float
    paid: Vector
    """Each node's cost, or the worth of leaving it out. A relay pays 0: its hop is the facility."""
    fallback: Vector
    """What each node would pay if its `owner` closed."""
    owner: Indices
    """The relay that a node uses or is; negative for none."""


def solve_for(costs: Costs, relays: Mask, goal: Goal) -> Solution:
    """The best tree with these relays."""
    usable = costs.only(relays[costs.relay])
    child, nodes = usable.child, len(relays)
    best = costs.direct.copy()
    np.minimum.at(best, child, usable.arc)
    owner = np.full(nodes, ES)
    winning = usable.arc == best[child]
    owner[child[winning]] = usable.relay[winning]
    served, score, leaving = goal(np.where(relays, costs.direct, best), relays)
    parent = np.where(served, np.where(relays, ES, owner), LEFT_OUT)

    owner = np.where(relays, np.arange(nodes), parent)
    fallback = np.minimum(costs.direct, leaving)
    np.minimum.at(fallback, child, np.where(usable.relay == owner[child], np.inf, usable.arc))
    paid = np.where(relays, 0, np.minimum(best, leaving))
    return Solution(relays, parent, score, paid, np.maximum(fallback, paid), owner)


def local_search(costs: Costs, relays: Mask, goal: Goal) -> Solution:
    """Open, close and swap relays for as long as the goal's score falls."""
    solution = solve_for(costs, relays, goal)
    while np.isfinite(solution.score):
        if len(costs.arc) > _MANY_ARCS * len(relays):
            # Forget arcs far worse than a node's second choice; the search only gets pickier.
            reach = 2 * solution.fallback - np.where(
                solution.relays, solution.fallback, solution.paid
            )
            costs = costs.only(costs.arc <= reach[costs.child])
        for changed in _promising_moves(costs, solution):
            relays = solution.relays.copy()
            relays[changed] ^= True
            trial = solve_for(costs, relays, goal)
            if trial.score < solution.score - 1e-9 * abs(solution.score):
                solution = trial
                break
        else:
            break
    return solution


def _promising_moves(costs: Costs, now: Solution) -> list[list[int]]:
    """Sets of nodes to toggle, from the saving of every opening, closing and swap at once."""
    nodes, open_ = len(now.relays), np.flatnonzero(now.relays)
    near = costs.only(costs.arc < now.fallback[costs.child])
    child, paid = near.child, now.paid[near.child]
    # Column 0 stands for closing nothing, and the last row for opening nothing.
    width = len(open_) + 1
    column = np.where(now.owner >= 0, now.relays.cumsum()[now.owner.clip(0)], 0)
    regret = (now.fallback - now.paid) * (column > 0)

    opening = now.paid - costs.direct + np.bincount(near.relay, (paid - near.arc).clip(0), nodes)
    opening[open_] = -np.inf
    closing = np.append(0, costs.direct[open_]) - np.bincount(column, regret, width)
    # In a swap, the new relay spares the old one's nodes some of their regret.
    spared = (now.fallback[child] - np.maximum(near.arc, paid)) * (column[child] > 0)
    saving = np.append(opening, 0)[:, None] + closing
    saving += np.bincount(near.relay * width + column[child], spared, saving.size).reshape(
        -1, width
    )
    saving[np.arange(nodes), column] += regret

    best_column = saving.argmax(axis=1)
    rows = np.append(np.arange(nodes), np.full(width, nodes))
    columns = np.append(best_column[:nodes], np.arange(width))
    gains = saving[rows, columns]
    good = np.flatnonzero(gains > 1e-9 * now.paid.sum())
    moves = [
        [int(rows[move])] * int(rows[move] < nodes)
        + open_[columns[move] - 1 : columns[move]].tolist()
        for move in good[np.argsort(-gains[good])][: nodes // 4 + _MOVES_TRIED]
    ]
    return [*_combined(moves, near, now), *moves[:_MOVES_TRIED]]


def _combined(moves: list[list[int]], near: Costs, now: Solution) -> list[list[int]]:
    """Moves that concern different nodes, as one: their savings roughly add up."""
    if len(moves) < 2:
        return []
    nodes = len(now.relays)
    concerns = np.eye(nodes, dtype=bool)
    felt = (near.arc < now.paid[near.child]) | now.relays[near.relay]
    concerns[near.relay[felt], near.child[felt]] = True
    taken, together = np.zeros(nodes, bool), []
    for move in moves:
        concerned = concerns[move[0]] | concerns[move[-1]]
        if not (taken & concerned).any():
            taken |= concerned
            together += move
    return [together] if together != moves[0] else []
