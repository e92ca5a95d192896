"""`scheduler=optimal`: as many participants as the deadline allows, then the least energy.

At a price λ on airtime the best tree is a facility-location problem, and its optimum less
λ · slot bounds the energy from below. The search alternates between the tree and the price.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.settings import Settings
from common.wireless.floor import ES
from common.wireless.plan import LEFT_OUT, ChannelState, Plan, children_count
from server.scheduling.admission import admit
from server.scheduling.allocation import plan_with
from server.scheduling.classification import classify
from server.scheduling.facility import Costs, cheapest, local_search, most_valuable
from server.scheduling.lagrangian import bound_and_improve
from server.scheduling.route_costs import Hops, Priced
from server.scheduling.trees import all_trees

EXHAUSTIVE_NODES = 7
_PRICES_TRIED = 8
_ARCS_BOUNDED = 250_000
"""Summed over prices. It ends the search early only on floors of many hundred nodes."""
_LEAST_CHARGE = 0.01


def optimal(state: ChannelState, settings: Settings) -> Plan:
    radio, options, nodes = settings.radio, settings.scheduler, len(state)
    hop_s, everyone = state.hop_s(radio), np.ones(nodes, bool)
    hops = Hops(state, radio, hop_s, np.ones(nodes), everyone)
    # What a joule from each battery is worth, and what each node's turn is worth.
    weight = np.maximum(state.charge, _LEAST_CHARGE) ** -options.battery_weight
    value = (1 + state.idle_rounds) ** options.age_weight / weight

    # Starting from the paper's tree makes the result never worse than it.
    parent = admit(hop_s, classify(hop_s, state.gain[:, ES], options.search), state.slot_s)
    if (parent == LEFT_OUT).any() and (hop_s[:, ES] <= state.slot_s).any():
        parent = most_participants(hops, parent, value)
    if (parent == LEFT_OUT).all():
        return replace(plan_with(state, parent, np.zeros(0), radio), energy_bound_j=0.0)

    best, bound_j = least_energy(hops, parent, options.gap)
    if np.ptp(value) or np.ptp(weight):  # the bound above is still the one on plain joules
        weighted = Hops(state, radio, hop_s, weight, allowed=parent != LEFT_OUT)
        best, _ = least_energy(weighted, parent, options.gap)
    return replace(plan_with(state, best.parent, best.power_w, radio), energy_bound_j=bound_j)


def most_participants(hops: Hops, start: Indices, value: Vector) -> Indices:
    """The tree with the most value that fits the slot at full power."""
    costs, slot_s = _pruned(hops.airtimes()), hops.state.slot_s
    if len(start) <= EXHAUSTIVE_NODES:
        trees = all_trees(len(start))
        trees = trees[_tree_costs(costs, trees) <= slot_s]
        return max(start, trees[((trees != LEFT_OUT) @ value).argmax()], key=_worth(value))

    found = local_search(costs, _relays(start), most_valuable(value, slot_s))
    best = max(start, found.parent, key=_worth(value))
    reachable = np.isfinite(costs.worth_paying()).sum()
    while not np.ptp(value) and (count := _count(best) + 1) <= reachable:
        found = local_search(costs, found.relays, cheapest(count))
        if slot_s < found.score < np.inf:
            found, _ = bound_and_improve(costs, count, found, slot_s, 0)
        if found.score > slot_s:
            break
        best = found.parent
    return best


def least_energy(hops: Hops, start: Indices, gap: float) -> tuple[Priced, float]:
    """The best tree found with as many participants as `start`, and a bound on all such trees."""
    best, count, slot_s = hops.priced(start, fits=True), _count(start), hops.state.slot_s
    assert best is not None
    if len(start) <= EXHAUSTIVE_NODES:
        best = _best_of_all_trees(hops, best)
        return best, best.energy_j * (1 - 1e-8)

    price, relays = _Price(best.price_w), _relays(start)
    bound_j, arcs_left = 0.0, _ARCS_BOUNDED
    for _ in range(_PRICES_TRIED):
        costs, slot_j = _pruned(hops.energies(price.now_w)), price.now_w * slot_s
        found = local_search(costs, relays, cheapest(count))
        trial = hops.priced(found.parent)
        best = _better(best, trial)
        # A bound is only worth its cost once the price has settled.
        if trial is not best or price.suits(best, 0.03):
            aim, slack = (1 - gap) * best.energy_j + slot_j, gap * best.energy_j / 2
            found, bound = bound_and_improve(costs, count, found, aim, slack)
            bound_j = max(bound_j, bound * (1 - 1e-9) - slot_j)
            trial = hops.priced(found.parent)
            best = _better(best, trial)
            arcs_left -= len(costs.arc)
            no_use_going_on = trial is not None and (arcs_left < 0 or price.suits(trial, 1e-3))
            if bound_j >= (1 - gap) * best.energy_j or no_use_going_on:
                break
            price.narrow(trial)
        relays = found.relays
        # A tree that misses the deadline has no price of its own, but needs a higher one.
        higher_w = max(best.price_w, 2 * price.now_w) or hops.radio.max_power_w
        price.move_to(trial.price_w if trial else higher_w)
    return best, min(bound_j, best.energy_j)


@dataclass
class _Price:
    """The price of airtime, and the bracket around the one that gives the highest bound."""

    now_w: float
    low_w: float = 0.0
    high_w: float = math.inf

    def suits(self, tree: Priced, tolerance: float) -> bool:
        return math.isclose(tree.price_w, self.now_w, rel_tol=tolerance)

    def narrow(self, tree: Priced | None) -> None:
        """The bound is concave in the price, and rises towards the best tree's own price."""
        if tree is None or tree.price_w > self.now_w:
            self.low_w = self.now_w
        else:
            self.high_w = self.now_w

    def move_to(self, wanted_w: float) -> None:
        if self.low_w <= wanted_w < self.high_w:
            self.now_w = wanted_w
        else:
            self.now_w = min(2 * self.low_w or math.inf, (self.low_w + self.high_w) / 2)


def _best_of_all_trees(hops: Hops, best: Priced) -> Priced:
    """Price trees in the order of their lower bounds, until none can beat the best."""
    trees = all_trees(len(best.parent))
    trees = trees[(trees != LEFT_OUT).sum(axis=1) == _count(best.parent)]
    trees = trees[_tree_costs(hops.airtimes(), trees) <= hops.state.slot_s]
    bounds_j, latest = np.zeros(len(trees)), best
    while len(trees):
        if latest is best:
            priced_j = _tree_costs(hops.energies(best.price_w), trees)
            bounds_j = np.maximum(bounds_j, priced_j - best.price_w * hops.state.slot_s)
        first = int(bounds_j.argmin())
        latest = hops.priced(trees[first], fits=True) or best
        best, bounds_j[first] = _better(best, latest), np.inf
        hopeful = bounds_j < best.energy_j * (1 - 1e-9)
        trees, bounds_j = trees[hopeful], bounds_j[hopeful]
    return best


def _tree_costs(costs: Costs, trees: Indices) -> Vector:
    nodes = len(costs.direct)
    table = np.full((nodes, nodes + 2), np.inf)
    table[costs.child, costs.relay], table[:, ES], table[:, LEFT_OUT] = costs.arc, costs.direct, 0
    return table[np.arange(nodes), trees].sum(axis=1)


def _pruned(costs: Costs) -> Costs:
    """Nodes without a direct link keep every arc, so that any feasible tree stays feasible."""
    most = np.where(np.isfinite(costs.direct), costs.worth_paying(), np.inf)
    return costs.only(costs.arc <= most[costs.child])


def _better(best: Priced, trial: Priced | None) -> Priced:
    return trial if trial is not None and trial.energy_j <= best.energy_j else best


def _worth(value: Vector) -> Callable[[Indices], float]:
    return lambda parent: float(value[parent != LEFT_OUT].sum())


def _relays(parent: Indices) -> Mask:
    return children_count(parent) > 0


def _count(parent: Indices) -> int:
    return int((parent != LEFT_OUT).sum())
