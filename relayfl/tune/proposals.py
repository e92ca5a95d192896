"""Choose the next recipe: Optuna's Gaussian process proposes one near the best so far."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

from common.randomness import generator
from relayfl.tune.journal import Trial
from relayfl.tune.space import Point, Space, are_numbers

_REACH = 2
"""A proposal lies at most this many places from the best, since far recipes mostly fail."""
_WORST_FACTOR = 5
"""A trial counts as at most this many times worse than the best."""
_RANDOM_ASKS = 100


class _Nearby(optuna.samplers.GPSampler):
    """This Gaussian-process sampler proposes points only within a region."""

    def __init__(self, region: dict[str, BaseDistribution], seed: int) -> None:
        super().__init__(seed=seed, n_startup_trials=1)
        self._region = {key: each for key, each in region.items() if not each.single()}

    def infer_relative_search_space(self, *_: Any, **__: Any) -> dict[str, BaseDistribution]:
        return self._region


def next_point(space: Space, trials: Sequence[Trial]) -> Point | None:
    """Return the next point to try, or None once every recipe seems to have been tried."""
    tried = [{}, *(trial.recipe for trial in trials)]
    fresh = (point for point in _candidates(space, trials) if space.recipe(point) not in tried)
    return next(fresh, None)


def _candidates(space: Space, trials: Sequence[Trial]) -> Iterator[Point]:
    """Yield points, the most promising first."""
    yield from space.leads()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    seed = int(generator(space.start.seed, "search", len(trials)).integers(2**31))
    whole = near = _region(space)
    ranked = [(trial.rank_j or math.inf, trial.point) for trial in trials]
    least_j, centre = min(ranked, key=lambda pair: pair[0], default=(math.inf, None))
    if least_j < math.inf:
        near = _region(space, centre)
        with warnings.catch_warnings(action="ignore"):  # that the sampler is experimental
            study = optuna.create_study(sampler=_Nearby(near, seed))
        for rank_j, point in ranked:
            value = math.log(min(rank_j / least_j, _WORST_FACTOR))
            study.add_trial(
                optuna.trial.create_trial(params=point, distributions=whole, value=value)
            )
        yield study.ask(whole).params
    for region in (near, whole):
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        for _ in range(_RANDOM_ASKS):
            yield study.ask(region).params


def _region(space: Space, centre: Point | None = None) -> dict[str, BaseDistribution]:
    """Return the places within reach of `centre`, or all places without one."""
    region: dict[str, BaseDistribution] = {}
    for key, values in space.values.items():
        last = len(values) - 1
        if are_numbers(values):
            place, reach = (centre[key], _REACH) if centre else (0, last)
            region[key] = IntDistribution(max(place - reach, 0), min(place + reach, last))
        else:
            region[key] = CategoricalDistribution(range(len(values)))
    return region
