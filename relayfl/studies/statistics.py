"""Estimate values with 95% confidence intervals. An interval that the data cannot give is NaN."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from common.files import Row

Rows: TypeAlias = list[Row] | pd.DataFrame


class Estimate(NamedTuple):
    """This is a value with the ends of its confidence interval."""

    value: float
    low: float
    high: float

    def columns(self, name: str) -> Row:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def mean(sample: ArrayLike) -> Estimate:
    """Return the mean, with Student's interval."""
    values = np.asarray(sample, float)
    count = len(values)
    centre = float(np.mean(values)) if count else math.nan
    if count < 2:
        return Estimate(centre, math.nan, math.nan)
    half = float(special.stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(count))
    return Estimate(centre, centre - half, centre + half)


def geometric_mean(values: Iterable[float]) -> Estimate:
    """Return the geometric mean of the positive values, with Student's interval of their logs."""
    return Estimate(*map(float, np.exp(mean([math.log(value) for value in values if value > 0]))))


def median(values: Collection[float]) -> Estimate:
    """Return the median, with an interval between order statistics.

    That holds for any distribution, which matters because deep fades make the tails heavy.
    """
    ordered, count = sorted(values), len(values)
    outside = int((special.bdtr(np.arange(count), count, 0.5) <= 0.025).sum())
    centre = float(np.median(ordered)) if count else math.nan
    if not outside:
        return Estimate(centre, math.nan, math.nan)
    return Estimate(centre, ordered[outside - 1], ordered[-outside])


def proportion(events: int, draws: int) -> Estimate:
    """Return the share of events, with Clopper and Pearson's interval.

    Without events, the upper end is the one-sided 95% limit.
    """
    if not events:
        return Estimate(0.0, 0.0, 1 - 0.05 ** (1 / draws))
    low = special.betaincinv(events, draws - events + 1, 0.025)
    high = special.betaincinv(events + 1, draws - events, 0.975) if events < draws else 1
    return Estimate(events / draws, float(low), float(high))


def frame(rows: Rows) -> pd.DataFrame:
    """Return a table whose values keep their types, so that 5 or None is not 5.0 or NaN."""
    return pd.DataFrame(rows, dtype=object)


def groups(rows: Rows, *columns: str) -> Iterator[tuple[Row, pd.DataFrame]]:
    """Yield each group's values of the columns and its rows, in order of first appearance."""
    for _, group in frame(rows).groupby(list(columns), sort=False, dropna=False):
        yield {column: group[column].iloc[0] for column in columns}, group


def estimates(group: pd.DataFrame, **estimators: Callable[[Any], Estimate]) -> Row:
    """Apply each estimator to the column of its name, over the rows that have a value."""
    found: Row = {}
    for column, estimator in estimators.items():
        found |= estimator(group[column].dropna()).columns(column)
    return found
