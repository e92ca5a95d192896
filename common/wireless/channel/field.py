"""Draw a Gaussian random field on links, in which links with close ends have similar values."""

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Complex, Matrix
from common.randomness import complex_normal, normal

_WAVES = 256


def link_field(
    seed: ArrayLike, purpose: str, one_m: Matrix, other_m: Matrix, range_m: float
) -> Matrix:
    """Draw a standard normal value for the link between each pair of positions.

    Positions of shapes (..., n, 3) and (..., m, 3) give values of shape (..., n, m). `seed` is one
    number, or has the shape (..., 1).

    Links (a, b) and (c, d) covary as ρ(a, c) ρ(b, d) + ρ(a, d) ρ(b, c), normalised, where ρ =
    exp(−distance / range). Each value is a sum of plane waves over both ends, and so depends only
    on the seed and its two positions.
    """
    wave = np.arange(_WAVES)

    def phasors(place_m: Matrix, end: int) -> Complex:
        # The spectrum of an exponential covariance is Cauchy's: a normal over a normal's size.
        axes = [normal(seed, f"{purpose} wave", end, axis, wave) for axis in range(4)]
        per_m = np.stack(axes[:3], axis=-2) / (range_m * np.abs(axes[3]))[..., None, :]
        return np.exp(1j * (place_m @ per_m))

    def summed(left: Complex, right: Complex) -> Matrix:
        return (left @ right.swapaxes(-1, -2)).real

    one_u, one_v = other_u, other_v = phasors(one_m, 0), phasors(one_m, 1)
    if other_m is not one_m:
        other_u, other_v = phasors(other_m, 0), phasors(other_m, 1)
    weight = complex_normal(seed, f"{purpose} weight", wave)[..., None, :]
    # Both ways round, which makes the links reciprocal.
    value = summed(weight * one_u, other_v) + summed(weight * one_v, other_u)
    variance = _WAVES + summed(one_u * one_v.conj(), other_v * other_u.conj())
    return value / np.sqrt(variance)
