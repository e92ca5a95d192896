"""The random channel of a link. Arguments broadcast, so one call serves many links or seeds."""

import math

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Complex, Indices, Mask, Matrix, Vector
from common.randomness import complex_normal, normal, uniform
from common.settings import Channel
from common.wireless.pathloss import los_probability, path_loss_db, shadowing_db

_FORGOTTEN = 0.01
_BLOCK = 16_384  # values drawn at a time


def link_id(one: ArrayLike, other: ArrayLike) -> Indices:
    """The same number for both directions, which makes links reciprocal."""
    return (np.maximum(one, other) + 2) * 2**20 + np.minimum(one, other) + 2


def mean_gain(
    seed: ArrayLike, link: Indices, offset_m: Matrix, channel: Channel, clear: bool = False
) -> tuple[Vector, Mask]:
    """Path loss and shadowing as a linear gain, and the LOS state. Both hold for a run.

    `offset_m` is the vector between the ends, shape (..., 3). `clear` forces LOS.
    """
    ground_m2 = offset_m[..., 0] ** 2 + offset_m[..., 1] ** 2
    los = clear | (uniform(seed, "los", link) < los_probability(np.sqrt(ground_m2), channel))
    loss_db = path_loss_db(np.sqrt(ground_m2 + offset_m[..., 2] ** 2), los, channel)
    loss_db = loss_db + shadowing_db(los, channel) * normal(seed, "shadowing", link)
    return np.exp(loss_db * (-math.log(10) / 10)), los


def fading(seed: ArrayLike, link: Indices, los: Mask, round_: int, channel: Channel) -> Complex:
    """Unit-power fading: Rician in LOS, Rayleigh otherwise.

    The scattered part is AR(1) over rounds. It is written as a sum of past innovations, cut
    where they fall below 1%, so that any round can be drawn without the ones before it.
    """
    rho = channel.correlation
    taps = rho ** np.arange(math.ceil(math.log(_FORGOTTEN, rho)) + 1 if rho else 1)
    taps = taps / np.linalg.norm(taps)
    scattered = np.zeros(np.broadcast_shapes(np.shape(seed), link.shape), complex)
    block = max(1, _BLOCK // max(scattered.size, 1))
    for start in range(0, len(taps), block):
        ages = np.arange(start, min(start + block, len(taps))).reshape(-1, *[1] * scattered.ndim)
        scattered += (taps[ages] * complex_normal(seed, "fading", round_ - ages, link)).sum(axis=0)
    k_factor = np.where(los, 10 ** (channel.rician_k_db / 10), 0.0)
    return (np.sqrt(k_factor) + scattered) / np.sqrt(k_factor + 1)
