"""Pick one option for each link, at the least cost within a time: a multiple-choice knapsack."""

import numpy as np

from common.arrays import Indices, Matrix

_SEARCHED_LINKS, _KEPT = 10, 5000
_MAX_STEPS = 100


def cheapest_within(cost: Matrix, time: Matrix, limit: float) -> tuple[Indices, float]:
    """Return the column that each row picks, and the price of time.

    `cost` and `time` have shape (links, options), and an option that is ruled out costs infinity.
    The quickest options must fit. The answer is exact up to 10 rows; beyond that, the rows in least
    doubt stay as the price sets them.
    """
    every = np.arange(len(cost))

    def totals(picks: Indices) -> tuple[float, float]:
        return float(cost[every, picks].sum()), float(time[every, picks].sum())

    slow = cost.argmin(axis=1)
    if totals(slow)[1] <= limit:
        return slow, 0.0
    quickest = np.where(np.isfinite(cost), time, np.inf).min(axis=1, keepdims=True)
    fast = np.where(time == quickest, cost, np.inf).argmin(axis=1)
    limit, price = max(limit, totals(fast)[1]), 0.0  # they may be over by rounding
    for _ in range(_MAX_STEPS):  # until nothing beats both, at the price that makes them equal
        (slow_cost, slow_time), (fast_cost, fast_time) = totals(slow), totals(fast)
        if slow_time <= limit:
            return slow, price
        price = (fast_cost - slow_cost) / (slow_time - fast_time)
        picks = (cost + price * time).argmin(axis=1)
        new_cost, new_time = totals(picks)
        if new_cost + price * new_time >= (slow_cost + price * slow_time) * (1 - 1e-12):
            break
        if new_time <= limit:
            fast = picks
        else:
            slow = picks

    # Many links may tie at that price: slow down only as many as fit.
    added = time[every, slow] - time[every, fast]
    best = np.where(np.cumsum(added) <= limit - totals(fast)[1], slow, fast)
    best = best if totals(best)[1] <= limit else fast
    return _search_nearby(cost, time, limit, price, best), price


def _search_nearby(
    cost: Matrix, time: Matrix, limit: float, price: float, best: Indices
) -> Indices:
    """Improve on `best` by dynamic programming over the links whose pick is most in doubt.

    An option's excess at the price is the least that it adds to the lower bound.
    """
    every, priced = np.arange(len(cost)), cost + price * time
    excess = priced - priced.min(axis=1, keepdims=True)
    gap = excess[every, best].sum() + price * (limit - time[every, best].sum())
    more_cost, more_time = (each - each[every, best, None] for each in (cost, time))
    others = np.where((more_cost != 0) | (more_time != 0), excess, np.inf).min(axis=1)
    links = np.argsort(others, kind="stable")[: min(_SEARCHED_LINKS, (others < gap).sum())]

    sums, picks = np.zeros((3, 1)), np.zeros((1, 0), np.intp)  # cost, time and excess of each way
    for link in links:
        options = np.flatnonzero(excess[link] <= gap)
        steps = np.stack([each[link, options] for each in (more_cost, more_time, excess)])
        sums = (sums[:, :, None] + steps[:, None]).reshape(3, -1)
        order = np.lexsort(sums[:2])  # by time, then cost
        order = order[sums[2, order] <= gap]
        unbeaten = sums[0, order] < np.minimum.accumulate(np.r_[np.inf, sums[0, order]])[:-1]
        kept = order[unbeaten][np.argsort(sums[2, order[unbeaten]], kind="stable")[:_KEPT]]
        sums = sums[:, kept]
        picks = np.c_[picks[kept // len(options)], options[kept % len(options)]]
    gains = np.where(sums[1] <= limit - time[every, best].sum(), sums[0], np.inf)
    if gains.min(initial=0) < 0:
        best = best.copy()
        best[links] = picks[gains.argmin()]
    return best
