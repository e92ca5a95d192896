"""Validation samples. They come out of the training data, and stand in for the test set."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from common.arrays import Indices
from common.data.samples import Dataset, Samples, joined
from common.errors import InputError
from common.randomness import generator
from common.settings import Settings

_SHARE = 0.2
_MOST_SCORED = 1000


def split_rows(count: int, settings: Settings, in_time: bool = False) -> tuple[Indices, Indices]:
    """Those to train on, and those to validate on.

    Windows `in_time` overlap, so their end is held out, behind a gap. Others may be sorted by
    class, so theirs are drawn.
    """
    held = min(int(_SHARE * count), _MOST_SCORED)
    kept = count - held - (settings.data.window - 1 if in_time else 0)
    if not held or kept < 2:
        return np.arange(count), np.arange(0)
    if in_time:
        return np.arange(kept), np.arange(count - held, count)
    shuffled = generator(settings.seed, "validation").permutation(count)
    return np.sort(shuffled[held:]), np.sort(shuffled[:held])


def from_each_node(
    data: Dataset, nodes: Iterable[tuple[int, str]], settings: Settings, in_time: bool = False
) -> Dataset:
    """`nodes` are the numbers and names of those that have samples."""

    def part(node: int, name: str, which: int) -> Samples:
        own = data.shard(node, name)
        return own[split_rows(len(own), settings, in_time)[which]]

    held = [part(node, name, 1) for node, name in nodes]
    shard = partial(part, which=0)
    return replace(
        data, shard=shard, test=_scored([each for each in held if len(each)]), own_tests={}
    )


def from_pool(data: Dataset, pool: Samples, shards: list[Indices], settings: Settings) -> Dataset:
    """Before the samples are dealt out, since several nodes may get the same one."""
    _, held = split_rows(len(pool), settings)
    kept = [shard[~np.isin(shard, held)] for shard in shards]
    test = _scored([pool[held]] if len(held) else [])
    return replace(data, shard=lambda node, _: pool[kept[node]], test=test)


def _scored(parts: list[Samples]) -> Samples:
    if not parts:
        raise InputError("no node has enough training samples to spare some for validation")
    held = joined(parts)
    return held[:: -(-len(held) // _MOST_SCORED)]
