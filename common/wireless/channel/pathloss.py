"""Model path loss, line of sight (LOS) and shadowing in a factory hall.

The `inf_*` halls are the Indoor Factory scenarios of 3GPP TR 38.901. `dual_slope` is a harsher hall
with constants of our own. docs/model.md lists all constants.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from common.arrays import Mask, Vector
from common.settings import Channel

LIGHT_M_PER_S = 299_792_458.0
MIN_DISTANCE_M = 1.0
# A + B log10(d/m) + C log10(f/GHz)
_LOS, _SL = (31.84, 21.5, 19.0), (33.0, 25.5, 20.0)
_LOS_SHADOWING_DB = 4.3


@dataclass(frozen=True)
class HallModel:
    """These are the constants of one Indoor Factory scenario."""

    losses: tuple[tuple[float, float, float], ...]
    """These are each formula's (A, B, C).

    Without LOS, the largest of their losses and the LOS loss holds.
    """
    shadowing_db: float
    los_range_m: float
    clutter_size_m: float
    clutter_height_m: float | None = None
    """This is the height of the clutter.

    It is given only for a hall whose ES is mounted above it.
    """
    below: Any = None
    """This names the hall that applies between machines when the ES is above the clutter."""


HALLS = {
    "inf_los": HallModel((), _LOS_SHADOWING_DB, np.inf, 1),
    "inf_sl": HallModel((_SL,), 5.7, 44.814, 10),
    "inf_dl": HallModel((_SL, (18.6, 35.7, 20.0)), 7.2, 2.1827, 2),
    "inf_sh": HallModel(((32.4, 23.0, 20.0),), 5.9, 44.814, 10, 2, "inf_sl"),
    "inf_dh": HallModel(((33.63, 21.9, 20.0),), 4.0, 2.1827, 2, 6, "inf_dl"),
}


def clutter_height_m(channel: Channel) -> float | None:
    """Return the height that a raised ES must exceed, or None if the hall's ES is not raised."""
    return HALLS[channel.name].clutter_height_m if channel.name in HALLS else None


def between_machines(channel: Channel) -> Channel:
    """Return the channel settings for links between two machines, which stay in the clutter."""
    if clutter_height_m(channel):
        return replace(channel, name=HALLS[channel.name].below)
    return channel


def los_correlation_m(channel: Channel) -> float:
    """Return the correlation distance of the LOS state, which is half the clutter's size.

    `dual_slope` has no clutter size, so it takes the shadowing's correlation distance.
    """
    if channel.name in HALLS:
        return HALLS[channel.name].clutter_size_m / 2
    return channel.shadowing_correlation_m or 0


def los_probability(
    ground_distance_m: Vector, channel: Channel, height_m: Any = 0, rise_m: Any = 1
) -> Vector:
    """Return the probability that each link has a line of sight.

    The machine's antenna is at `height_m`, and a raised ES is `rise_m` above that antenna.
    """
    if channel.name == "dual_slope":
        return 0.25 + 0.75 * np.maximum(1 - ground_distance_m / 15, 0) ** 2
    if clutter_m := clutter_height_m(channel):  # only the path's low part can be blocked
        low_m = np.maximum(clutter_m - height_m, 0)
        ground_distance_m = ground_distance_m * low_m / np.maximum(rise_m, np.maximum(low_m, 1e-9))
    return np.exp(-ground_distance_m / HALLS[channel.name].los_range_m)


def path_loss_db(distance_m: Vector, los: Mask, channel: Channel) -> Vector:
    """Return each link's path loss, A + B log10(d / m) + C log10(f / GHz) in an `inf_*` hall."""
    log_distance = np.log10(np.maximum(distance_m, MIN_DISTANCE_M))
    if channel.name == "dual_slope":
        # Free space up to 10 wavelengths, steeper beyond.
        log_tens = log_distance - np.log10(10 * LIGHT_M_PER_S / (channel.carrier_ghz * 1e9))
        exponent = np.where(log_tens < 0, 2.0, np.where(los, 3.26, 3.93))
        return 20 * np.log10(4 * np.pi * 10) + 10 * exponent * log_tens
    losses_db = [
        a + c * np.log10(channel.carrier_ghz) + b * log_distance
        for a, b, c in (_LOS, *HALLS[channel.name].losses)
    ]
    return np.where(los, losses_db[0], np.max(losses_db, axis=0))


def mean_loss_db(ground_distance_m: Vector, height_m: Any, rise_m: Any, channel: Channel) -> Vector:
    """Return the path loss averaged in dB over the LOS and non-LOS states."""
    distance_m = np.hypot(ground_distance_m, rise_m)
    seen, hidden = (path_loss_db(distance_m, np.array(los), channel) for los in (True, False))
    return hidden + los_probability(ground_distance_m, channel, height_m, rise_m) * (seen - hidden)


def shadowing_db(los: Mask, channel: Channel) -> Vector:
    """Return the standard deviation of each link's shadowing."""
    if channel.shadowing_db is not None:
        return np.full(los.shape, channel.shadowing_db)
    if channel.name == "dual_slope":
        return np.full(los.shape, 7.0)
    return np.where(los, _LOS_SHADOWING_DB, HALLS[channel.name].shadowing_db)
