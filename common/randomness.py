"""Derive random numbers as a pure function of (seed, purpose, keys).

Nothing depends on what was drawn before, so schedulers see the same channels, a resumed run
equals an unbroken one, and a round costs only the links among its candidates.
"""

import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from common.arrays import Complex, Vector

Purpose = str | NDArray[np.str_]


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """Return a NumPy generator whose stream depends only on these arguments."""
    spawn_key = (zlib.crc32(purpose.encode()), *keys)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=spawn_key))


def _scramble(state: Any) -> Any:
    """Apply one step of SplitMix64 to an integer, or to each element of an array."""
    wrap = (lambda value: value % 2**64) if isinstance(state, int) else (lambda value: value)
    state = wrap(state + 0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> shift
        state = wrap(state * factor)
    return state ^ (state >> 31)


def uniform(seed: ArrayLike, purpose: Purpose, *keys: ArrayLike) -> Vector:
    """Return a value in (0, 1) for each element of the broadcast seed, purpose and integer keys."""
    if isinstance(purpose, str):
        state: Any = zlib.crc32(purpose.encode())
    else:
        codes = [zlib.crc32(each.encode()) for each in purpose.flat]
        state = np.array(codes, np.uint64).reshape(purpose.shape)
    for key in (seed, *keys):  # plain integers are far quicker than arrays of one
        bits = key % 2**64 if type(key) is int else np.atleast_1d(key).astype(np.uint64)
        state = _scramble(state ^ bits)
    state = np.atleast_1d(np.asarray(state, np.uint64))
    return ((state >> np.uint64(12)).astype(np.int64) + 0.5) * 2.0**-52


def complex_normal(seed: ArrayLike, purpose: Purpose, *keys: ArrayLike) -> Complex:
    """Return circular complex Gaussian values of unit power, keyed as in `uniform`."""
    radius = np.sqrt(-np.log(uniform(seed, purpose + " radius", *keys)))
    angle = 2 * np.pi * uniform(seed, purpose + " angle", *keys)
    return radius * np.cos(angle) + 1j * (radius * np.sin(angle))


def normal(seed: ArrayLike, purpose: str, *keys: ArrayLike) -> Vector:
    """Return standard normal values, keyed as in `uniform`."""
    radius = np.sqrt(-2 * np.log(uniform(seed, purpose + " radius", *keys)))
    return radius * np.cos(2 * np.pi * uniform(seed, purpose + " angle", *keys))
