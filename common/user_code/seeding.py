"""Seed the generators that models and data functions draw from without being handed one."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch

from common.randomness import generator
from common.user_code.plugins import TURN

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_has_accelerator = cache(torch.accelerator.is_available)


@contextmanager
def seeded(seed: int, purpose: str, *keys: int, own: Iterable[object] = ()) -> Iterator[None]:
    """Seed the global generators of PyTorch, NumPy and Python, and those in `own`, for the block.

    The global generators get their earlier states back afterwards.
    """
    rng = generator(seed, purpose, *keys)
    with TURN:
        before = torch.get_rng_state(), np.random.get_state(), random.getstate()
        # torch.manual_seed notes a traceback for each kind of device, which outlasts a small step.
        source = torch if _has_accelerator() else torch.default_generator
        source.manual_seed(int(rng.integers(2**63)))
        for each in (np.random, random, *own):
            _seed(each, int(rng.integers(2**32)))
        try:
            yield
        finally:
            torch.set_rng_state(before[0])
            np.random.set_state(before[1])
            random.setstate(before[2])


def _seed(source: object, seed: int) -> None:
    if isinstance(source, np.random.Generator):
        source.bit_generator.state = type(source.bit_generator)(seed).state
    elif isinstance(source, torch.Generator):
        source.manual_seed(seed)
    else:
        source.seed(seed)  # type: ignore[attr-defined]
