"""Estimates with 95% confidence intervals. An interval that the data cannot give is NaN."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from common.files import Row


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def columns(self, name: str) -> Row:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def mean(values: Sequence[float]) -> Estimate:
    """With Student's interval."""
    count = len(values)
    centre = float(np.mean(values)) if count else math.nan
    if count < 2:
        return Estimate(centre, math.nan, math.nan)
    half = float(special.stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(count))
    return Estimate(centre, centre - half, centre + half)


def geometric_mean(values: Sequence[float]) -> Estimate:
    return Estimate(*map(float, np.exp(mean([math.log(value) for value in values if value > 0]))))


def median(values: Sequence[float]) -> Estimate:
    """Between order statistics, which holds for any distribution: deep fades make tails heavy."""
    ordered, count = sorted(values), len(values)
    outside = int((special.bdtr(np.arange(count), count, 0.5) <= 0.025).sum())
    centre = float(np.median(ordered)) if count else math.nan
    if not outside:
        return Estimate(centre, math.nan, math.nan)
    return Estimate(centre, ordered[outside - 1], ordered[-outside])


def proportion(events: int, draws: int) -> Estimate:
    """Clopper and Pearson's interval. Without events, the one-sided 95% upper limit."""
    if not events:
        return Estimate(0.0, 0.0, 1 - 0.05 ** (1 / draws))
    low = special.betaincinv(events, draws - events + 1, 0.025)
    high = special.betaincinv(events + 1, draws - events, 0.975) if events < draws else 1
    return Estimate(events / draws, float(low), float(high))


def grouped(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[column] for column in columns)].append(row)
    return dict(groups)


def column(rows: Iterable[Row], name: str) -> list[Any]:
    return [row[name] for row in rows]
