"""Randomness as a pure function of (seed, purpose, keys).

Nothing depends on what was drawn before, so schedulers see the same channels, a resumed run
equals an unbroken one, and a round costs only the links among its candidates.
"""

import zlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

from common.arrays import Complex, Vector


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    spawn_key = (zlib.crc32(purpose.encode()), *keys)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=spawn_key))


def _scramble(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """One step of SplitMix64, element by element."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    return state ^ (state >> np.uint64(31))


def uniform(seed: ArrayLike, purpose: str, *keys: ArrayLike) -> Vector:
    """One value in (0, 1) for each element of the broadcast seed and integer keys."""
    state = np.array([zlib.crc32(purpose.encode())], np.uint64)
    for key in (seed, *keys):
        state = _scramble(state ^ np.asarray(key).astype(np.uint64))
    return ((state >> np.uint64(12)).astype(np.int64) + 0.5) * 2.0**-52


def complex_normal(seed: ArrayLike, purpose: str, *keys: ArrayLike) -> Complex:
    """Circular Gaussian with unit power, keyed like `uniform`."""
    radius = np.sqrt(-np.log(uniform(seed, purpose + " radius", *keys)))
    angle = 2 * np.pi * uniform(seed, purpose + " angle", *keys)
    return radius * np.cos(angle) + 1j * (radius * np.sin(angle))


def normal(seed: ArrayLike, purpose: str, *keys: ArrayLike) -> Vector:
    radius = np.sqrt(-2 * np.log(uniform(seed, purpose + " radius", *keys)))
    return radius * np.cos(2 * np.pi * uniform(seed, purpose + " angle", *keys))
