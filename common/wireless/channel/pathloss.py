"""Large-scale loss: 3GPP TR 38.901 Indoor Factory, and our harsher dual-slope hall."""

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
class Hall:
    losses: tuple[tuple[float, float, float], ...]
    """Out of sight, the loss is the largest of these and the LOS loss."""
    shadowing_db: float
    los_range_m: float
    clutter_size_m: float
    clutter_height_m: float | None = None
    """Only where the ES is above the clutter."""
    below: Any = None
    """The hall that links between machines then see."""


HALLS = {
    "inf_los": Hall((), _LOS_SHADOWING_DB, np.inf, 1),
    "inf_sl": Hall((_SL,), 5.7, 44.814, 10),
    "inf_dl": Hall((_SL, (18.6, 35.7, 20.0)), 7.2, 2.1827, 2),
    "inf_sh": Hall(((32.4, 23.0, 20.0),), 5.9, 44.814, 10, 2, "inf_sl"),
    "inf_dh": Hall(((33.63, 21.9, 20.0),), 4.0, 2.1827, 2, 6, "inf_dl"),
}


def clutter_height_m(channel: Channel) -> float | None:
    """What a raised ES must be above; None in a hall without one."""
    return HALLS[channel.name].clutter_height_m if channel.name in HALLS else None


def between_machines(channel: Channel) -> Channel:
    if clutter_height_m(channel):
        return replace(channel, name=HALLS[channel.name].below)
    return channel


def los_correlation_m(channel: Channel) -> float:
    """Half the clutter's size. Our own hall has none, and takes the shadowing's distance."""
    if channel.name in HALLS:
        return HALLS[channel.name].clutter_size_m / 2
    return channel.shadowing_correlation_m or 0


def los_probability(
    ground_distance_m: Vector, channel: Channel, height_m: Any = 0, rise_m: Any = 1
) -> Vector:
    """A raised ES is `rise_m` above a machine's antenna, which is at `height_m`."""
    if channel.name == "dual_slope":
        return 0.25 + 0.75 * np.maximum(1 - ground_distance_m / 15, 0) ** 2
    if clutter_m := clutter_height_m(channel):  # only the path's low part can be blocked
        low_m = np.maximum(clutter_m - height_m, 0)
        ground_distance_m = ground_distance_m * low_m / np.maximum(rise_m, np.maximum(low_m, 1e-9))
    return np.exp(-ground_distance_m / HALLS[channel.name].los_range_m)


def path_loss_db(distance_m: Vector, los: Mask, channel: Channel) -> Vector:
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
    """Over LOS and its absence."""
    distance_m = np.hypot(ground_distance_m, rise_m)
    seen, hidden = (path_loss_db(distance_m, np.array(los), channel) for los in (True, False))
    return hidden + los_probability(ground_distance_m, channel, height_m, rise_m) * (seen - hidden)


def shadowing_db(los: Mask, channel: Channel) -> Vector:
    """The standard deviation of each link's shadowing."""
    if channel.shadowing_db is not None:
        return np.full(los.shape, channel.shadowing_db)
    if channel.name == "dual_slope":
        return np.full(los.shape, 7.0)
    return np.where(los, _LOS_SHADOWING_DB, HALLS[channel.name].shadowing_db)
