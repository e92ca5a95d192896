"""Deal a training set out to the nodes."""

import numpy as np

from common.arrays import Indices
from common.errors import InputError, log
from common.randomness import generator, uniform
from common.settings import Data


def shard_sizes(seed: int, nodes: int, data: Data) -> Indices:
    """Draw each node's number of samples, from `data.min_samples` to `data.max_samples`."""
    choices = data.max_samples - data.min_samples + 1
    return data.min_samples + (uniform(seed, "samples", np.arange(nodes)) * choices).astype(np.intp)


def partition(labels: Indices, seed: int, nodes: int, data: Data) -> list[Indices]:
    """Return each node's sample indices, split as `data.split` says.

    A label's samples are dealt from one shuffled pile, so nodes share none until it runs out.
    """
    rng = generator(seed, "partition")
    piles = [rng.permutation(np.flatnonzero(labels == label)) for label in np.unique(labels)]
    available = np.array([len(pile) for pile in piles])
    if data.split == "labels" and data.labels_per_node > len(piles):
        raise InputError(
            f"data.labels_per_node: the data has only {len(piles)} labels; or set data.split=iid"
        )
    dealt, given = np.zeros(len(piles), np.intp), np.zeros(len(piles))
    shards = []
    for size in shard_sizes(seed, nodes, data):
        if data.split == "labels":
            # The labels given out least so far, so that a few nodes already cover them all.
            chosen = np.argsort(given + rng.random(len(piles)))[: data.labels_per_node]
            given[chosen] += 1
            counts = np.zeros(len(piles), np.intp)
            counts[chosen] = (size + np.arange(len(chosen))) // len(chosen)
        elif data.split == "dirichlet":
            counts = rng.multinomial(size, rng.dirichlet(np.full(len(piles), data.dirichlet_alpha)))
        else:
            counts = rng.multinomial(size, available / available.sum())
        if (counts > available).any():
            short = int(np.argmax(counts - available))
            cure = "" if data.split == "iid" else "set data.split=iid, or "
            raise InputError(
                f"data.max_samples={data.max_samples}: a node needs {counts[short]} samples of a "
                f"{'label' if piles[1:] else 'set'} that has {available[short]}; "
                f"{cure}lower data.min_samples and data.max_samples"
            )
        hands = zip(piles, dealt, counts, strict=True)
        shards.append(np.concatenate([p[(at + np.arange(n)) % len(p)] for p, at, n in hands]))
        dealt += counts
    if repeats := int(np.maximum(dealt - available, 0).sum()):
        log.warning(
            f"Nodes share samples: {repeats} of the {dealt.sum()} dealt out are repeats, as the "
            f"training set ({len(labels)}) or one of its labels ran out. "
            "Lower data.min_samples and data.max_samples, or the nodes."
        )
    return shards
