"""Find the least energy for a given number of participants.

At a price λ on airtime each hop has a cost of its own, and the cheapest tree's cost less λ · slot
bounds the energy from below. The search alternates between the tree and the price.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from common.arrays import Indices, Vector
from server.scheduling.optimal.costs import Costs
from server.scheduling.optimal.hops import Hops, PricedTree

_PRICES_TRIED = 8


class TreeSearch(Protocol):
    """This is a search for the cheapest tree with as many nodes as the one that it starts from."""

    parent: Indices
    spent: bool
    """This is true once the search has used up its budget of work."""

    def most_valuable(self, costs: Costs, value: Vector, budget: float) -> Indices:
        """Return the tree with the most value that costs no more than the budget."""

    def improve(self, costs: Costs) -> None:
        """Adapt the tree to new costs."""

    def tighten(self, aim: float, slack: float) -> float:
        """Return a lower bound at those costs. It need not pass `aim`, or come within `slack`."""


def least_energy(hops: Hops, search: TreeSearch, gap: float) -> tuple[PricedTree, float]:
    """Return the best tree found, and a lower bound on all trees of as many nodes."""
    best = hops.priced(search.parent, fits=True)
    assert best is not None
    price, bound_j = _Price(best.price_w), 0.0

    def slack_j(tree: PricedTree) -> float:
        """Return the gap in joules. It leaves out computation, which routing barely changes."""
        return gap * (tree.energy_j - tree.compute_j)

    for _ in range(_PRICES_TRIED):
        costs, rebate_j = hops.relaxed(price.now_w, best)
        search.improve(costs)
        found, trial = search.parent, hops.priced(search.parent)
        best = better(best, trial)
        # A bound is only worth its cost once the price has settled.
        if trial is not best or price.suits(best, 0.03):
            bound = search.tighten(best.energy_j - slack_j(best) + rebate_j, slack_j(best) / 2)
            bound_j = max(bound_j, bound * (1 - 1e-9) - rebate_j)
            trial = trial if search.parent is found else hops.priced(search.parent)
            best = better(best, trial)
            no_use_going_on = trial is not None and (search.spent or price.suits(trial, 1e-3))
            if bound_j >= best.energy_j - slack_j(best) or no_use_going_on:
                break
            price.narrow(trial)
        # A tree that misses the deadline has no price of its own, but needs a higher one.
        higher_w = max(best.price_w, 2 * price.now_w) or hops.radio.max_power_w
        price.move_to(trial.price_w if trial else higher_w)
    return best, min(bound_j, best.energy_j)


def better(best: PricedTree, trial: PricedTree | None) -> PricedTree:
    """Return the tree with less energy. A tie goes to `trial`."""
    return trial if trial is not None and trial.energy_j <= best.energy_j else best


@dataclass
class _Price:
    """This is the price of airtime, with a bracket around the price that gives the
    highest bound.
    """

    now_w: float
    low_w: float = 0.0
    high_w: float = math.inf

    def suits(self, tree: PricedTree, tolerance: float) -> bool:
        return math.isclose(tree.price_w, self.now_w, rel_tol=tolerance)

    def narrow(self, tree: PricedTree | None) -> None:
        """Narrow the bracket. The bound is concave, and rises towards the tree's own price."""
        if tree is None or tree.price_w > self.now_w:
            self.low_w = self.now_w
        else:
            self.high_w = self.now_w

    def move_to(self, wanted_w: float) -> None:
        """Move to the wanted price if it is in the bracket, and otherwise bisect."""
        if self.low_w <= wanted_w < self.high_w:
            self.now_w = wanted_w
        else:
            self.now_w = min(2 * self.low_w or math.inf, (self.low_w + self.high_w) / 2)
