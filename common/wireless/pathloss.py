"""Large-scale loss: 3GPP TR 38.901 Indoor Factory, and our harsher dual-slope hall."""

import numpy as np

from common.arrays import Mask, Vector
from common.settings import Channel

LIGHT_M_PER_S = 299_792_458.0
MIN_DISTANCE_M = 1.0
# A + B log10(d/m) + C log10(f/GHz). Each row is never below the rows above it.
_INF_LOSS = {
    "inf_los": (31.84, 21.5, 19.0),
    "inf_sl": (33.0, 25.5, 20.0),
    "inf_dl": (18.6, 35.7, 20.0),
}
_INF_SHADOWING_DB = {"inf_los": 4.3, "inf_sl": 5.7, "inf_dl": 7.2}
_INF_LOS_RANGE_M = {"inf_los": np.inf, "inf_sl": 44.814, "inf_dl": 2.1827}


def los_probability(ground_distance_m: Vector, channel: Channel) -> Vector:
    if channel.name == "dual_slope":
        return 0.25 + 0.75 * np.maximum(1 - ground_distance_m / 15, 0) ** 2
    return np.exp(-ground_distance_m / _INF_LOS_RANGE_M[channel.name])


def path_loss_db(distance_m: Vector, los: Mask, channel: Channel) -> Vector:
    log_distance = np.log10(np.maximum(distance_m, MIN_DISTANCE_M))
    if channel.name == "dual_slope":
        # Free space up to 10 wavelengths, steeper beyond.
        log_tens = log_distance - np.log10(10 * LIGHT_M_PER_S / (channel.carrier_ghz * 1e9))
        exponent = np.where(log_tens < 0, 2.0, np.where(los, 3.26, 3.93))
        return 20 * np.log10(4 * np.pi * 10) + 10 * exponent * log_tens
    losses_db = []
    for name, (a, b, c) in _INF_LOSS.items():
        losses_db.append(a + c * np.log10(channel.carrier_ghz) + b * log_distance)
        if name == channel.name:
            break
    return np.where(los, losses_db[0], np.max(losses_db, axis=0))


def shadowing_db(los: Mask, channel: Channel) -> Vector:
    """The standard deviation of each link's shadowing."""
    if channel.shadowing_db is not None:
        return np.full(los.shape, channel.shadowing_db)
    if channel.name == "dual_slope":
        return np.full(los.shape, 7.0)
    return np.where(los, _INF_SHADOWING_DB["inf_los"], _INF_SHADOWING_DB[channel.name])
