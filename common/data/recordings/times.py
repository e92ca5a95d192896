"""Read dates as seconds, put rows in time order, and find the gaps between them."""

import re
import warnings

import numpy as np
import pandas as pd

from common.arrays import Indices, Vector
from common.data.recordings import Texts
from common.data.recordings.cells import factorized

_DATE = re.compile(
    r"\d{1,4}([./-])\d{1,2}\1\d{2,4}|\d{1,2}[ -][^\W\d]{3,9}[ -]\d{2,4}"
    r"|[^\W\d]{3,9} \d{1,2},? \d{4}|\d{1,2}:\d\d|\d{8}T\d{4}"
)
_DAY_AND_CLOCK = (
    r"^(?:(?P<day>.*?[^\s,:]),?[\sT]+|(?=\d+:))(?P<h>\d{1,2})[:.](?P<m>\d\d)"
    r"(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?\s*(?P<half>[AaPp][Mm])?\s*(?:[A-Z]{1,4}|[+-]\d\d:?\d\d)?$"
)
_DAY_S = 86_400
_MOST_DAYS = 20_000
_GAP_FACTOR = 5
_SHUFFLED_SHARE = 0.2


def look_like_dates(cells: Texts) -> bool:
    """Say whether most of a sample of the cells begin as a date or a time of day."""
    given = [cell for cell in cells[:: max(len(cells) // 100, 1)].tolist() if cell]
    return 2 * sum(bool(_DATE.match(cell)) for cell in given) > len(given)


def seconds_of(dates: Texts) -> Vector:
    """Return each date or time of day in seconds, and NaN for any other cell."""
    codes, distinct = factorized(dates)
    texts = pd.Series(distinct, dtype=object)
    seconds = _since_1970(texts, format="ISO8601")
    if np.isnan(seconds).mean() < 0.1:
        return seconds[codes]
    parts = texts.str.extract(_DAY_AND_CLOCK)
    hours = parts["h"].astype(float)
    half = parts["half"].fillna("").str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
    clock_s = 3600 * hours + 60 * parts["m"].astype(float)
    clock_s += parts["s"].fillna("0").str.replace(",", ".").astype(float)
    if parts["day"].isna().all() and clock_s.notna().any():
        seconds = clock_s.to_numpy(float)[codes]
        known = ~np.isnan(seconds)
        seconds[known] = np.unwrap(seconds[known], period=_DAY_S)  # past midnight
        return seconds
    days = parts["day"].where(clock_s.notna(), texts)
    return (_days_s(days.fillna("").to_numpy(object)) + clock_s.fillna(0).to_numpy(float))[codes]


def _days_s(days: Texts) -> Vector:
    """Return each day's start in seconds. 03/04 is read so that the calendar jumps least."""
    codes, distinct = factorized(days)
    if len(distinct) > _MOST_DAYS:  # so these are no days
        return np.full(len(days), np.nan)
    texts = pd.Series([text if _DATE.match(text) else "" for text in distinct], dtype=object)
    ways = [_since_1970(texts, format="mixed", dayfirst=first) for first in (False, True)]
    return min(ways, key=lambda way: np.abs(np.diff(way[~np.isnan(way)])).sum())[codes]


def _since_1970(texts: pd.Series, **form: object) -> Vector:
    with warnings.catch_warnings(action="ignore"):  # about the day's place
        moments = pd.to_datetime(texts, errors="coerce", utc=True, **form)
    return np.array((moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), float)


def longest_step(time: Vector) -> float:
    """Return the longest step between two rows that is not yet a gap."""
    steps = np.diff(time)
    forward = steps[steps > 0]
    return (
        _GAP_FACTOR * float(np.quantile(forward, 0.75, method="lower")) if len(forward) else np.inf
    )


def in_order(time: Vector) -> Indices:
    """Return the rows' order in time.

    Where a clock was set back or a count began anew, the file's order stays, since sorting would
    mix two periods.
    """
    order, steps = np.arange(len(time)), np.diff(time)
    if (steps < 0).sum() > (steps > 0).sum():
        order, time = order[::-1], time[::-1]
        steps = np.diff(time)
    back = np.flatnonzero(steps < 0)
    if not len(back):
        return order
    starts, ends = time[np.append(0, back + 1)], time[np.append(back, -1)]
    by_start = np.argsort(starts)
    overlap = (starts[by_start][1:] < ends[by_start][:-1]).any()
    is_jitter = -steps.min() <= longest_step(time)
    is_shuffled = len(back) > _SHUFFLED_SHARE * len(time)
    are_distinct = len(np.unique(time)) > 0.9 * len(time)
    if not overlap or (are_distinct and (is_jitter or is_shuffled)):
        return order[np.argsort(time, kind="stable")]
    return order


def segment_ids(time: Vector) -> Indices:
    """Return for each row the number of gaps and steps back that come before it."""
    steps = np.diff(time)
    return np.append(0, np.cumsum((steps < 0) | (steps > longest_step(time))))
