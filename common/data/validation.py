"""Take validation samples out of the training data, to stand in for the test set."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from common.arrays import Indices
from common.data.samples import Dataset, Samples, joined
from common.errors import InputError
from common.randomness import generator
from common.settings import Settings
from common.state.manifest import Manifest

_SHARE = 0.2
_MOST_SCORED = 1000


def split_rows(count: int, settings: Settings, are_windows: bool) -> tuple[Indices, Indices]:
    """Return the samples to train on, and those to validate on.

    Windows in time order overlap, so their end is held out, behind a gap. Other samples may be
    sorted by class, so theirs are drawn.
    """
    held = min(int(_SHARE * count), _MOST_SCORED)
    kept = count - held - (settings.data.window - 1 if are_windows else 0)
    if not held or kept < 2:
        return np.arange(count), np.arange(0)
    if are_windows:
        return np.arange(kept), np.arange(count - held, count)
    shuffled = generator(settings.seed, "validation").permutation(count)
    return np.sort(shuffled[held:]), np.sort(shuffled[:held])


def split(train: Samples, settings: Settings, are_windows: bool) -> tuple[Samples, Samples]:
    """Split one node's training samples into those that stay, and those for validation."""
    kept, held = split_rows(len(train), settings, are_windows)
    return train[kept], train[held]


def from_each_node(
    data: Dataset, names: Iterable[str], manifest: Manifest, are_windows: bool = False
) -> Dataset:
    """Replace the test set by a part of each named node's samples, if the run validates."""
    if not manifest.validates:
        return data

    def parts(node: int, name: str) -> tuple[Samples, Samples]:
        return split(data.shard(node, name), manifest.settings, are_windows)

    held = [parts(node, name)[1] for node, name in enumerate(names)]
    test = _scored([each for each in held if len(each)])
    return replace(data, shard=lambda node, name: parts(node, name)[0], test=test, own_tests={})


def from_pool(data: Dataset, pool: Samples, shards: list[Indices], settings: Settings) -> Dataset:
    """Hold validation samples out of the whole pool, since several nodes may share a sample."""
    _, held = split_rows(len(pool), settings, are_windows=False)
    kept = [shard[~np.isin(shard, held)] for shard in shards]
    test = _scored([pool[held]] if len(held) else [])
    return replace(data, shard=lambda node, _: pool[kept[node]], test=test)


def _scored(parts: list[Samples]) -> Samples:
    if not parts:
        raise InputError("no node has enough training samples to spare some for validation")
    held = joined(parts)
    return held[:: -(-len(held) // _MOST_SCORED)]
