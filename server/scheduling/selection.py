"""`network.selection`: which nodes are a round's candidates. Any scheduler then plans them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.randomness import generator
from common.settings import Settings
from common.user_code.plugins import load_once, plugin
from common.wireless.floor import ES
from common.wireless.sounding import Sounding


@dataclass(frozen=True)
class Roster:
    """What the ES knows of the whole floor before a round. Arrays have an entry for each node."""

    round: int
    count: int
    """How many to select."""
    names: tuple[str, ...]
    samples: Indices
    loss: Vector
    """The training loss that came with each node's last update; NaN before the first."""
    charge: Vector
    idle_rounds: Vector
    available: Mask
    """False for a node that would sit out, such as one with an empty battery."""
    _sounding: Callable[[], Sounding]

    @property
    def direct_gain(self) -> Vector:
        """This round's estimate of the linear gain to the ES."""
        return self._sounding().estimated_gain[:, ES]

    @property
    def mean_direct_gain(self) -> Vector:
        return np.asarray(self._sounding().mean_direct_gain)


def random(roster: Roster, rng: np.random.Generator) -> Indices:
    """Uniformly, as in FedAvg."""
    return rng.permutation(len(roster.names))[: roster.count]


def round_robin(roster: Roster, rng: np.random.Generator) -> Indices:
    """In turn. Yang et al., "Scheduling Policies for Federated Learning in Wireless Networks"."""
    return ((roster.round - 1) * roster.count + np.arange(roster.count)) % len(roster.names)


def best_channel(roster: Roster, rng: np.random.Generator) -> Indices:
    """The strongest direct links, the baseline that Amiri et al. improve on.

    "Update Aware Device Scheduling for Federated Learning at the Wireless Edge".
    """
    return _highest(roster.direct_gain, roster, rng)


def proportional_fair(roster: Roster, rng: np.random.Generator) -> Indices:
    """The links that are strongest for their own mean. Yang et al., as for `round_robin`."""
    mean = roster.mean_direct_gain
    ratio = np.divide(roster.direct_gain, mean, out=np.ones(len(mean)), where=mean > 0)
    return _highest(ratio.round(9), roster, rng)  # links that do not fade tie, and take turns


def power_of_choice(roster: Roster, rng: np.random.Generator) -> Indices:
    """Of twice as many, drawn by their sample counts, those whose last loss was highest.

    Cho et al., "Client Selection in Federated Learning: Convergence Analysis and Power-of-Choice
    Selection Strategies". A node that has reported no loss comes first.
    """
    share = roster.samples * roster.available
    size = min(2 * roster.count, int(np.count_nonzero(share)))
    if not size:
        return random(roster, rng)  # all will sit out
    pool = rng.choice(len(share), size, replace=False, p=share / share.sum())
    loss = np.full(len(share), -np.inf)
    loss[pool] = np.nan_to_num(roster.loss[pool], nan=np.inf)
    return _highest(loss, roster, rng)


def _highest(score: Vector, roster: Roster, rng: np.random.Generator) -> Indices:
    """Available nodes first. Of equals, those that have waited longest, and then by lot."""
    keys = rng.random(len(score)), -roster.idle_rounds, -score, ~roster.available
    return np.lexsort(keys)[: roster.count]


RULES = {
    rule.__name__: rule
    for rule in (random, round_robin, best_channel, proportional_fair, power_of_choice)
}


def select(roster: Roster, settings: Settings) -> Indices:
    rng = generator(settings.seed, "candidates", roster.round)
    if settings.network.selection in RULES:
        return RULES[settings.network.selection](roster, rng)
    source = plugin(settings, "network.selection")
    rule = load_once(source)
    nodes = len(roster.names)
    copies = {k: v.copy() for k, v in vars(roster).items() if isinstance(v, np.ndarray)}
    with source.running():
        chosen = np.asarray(rule(replace(roster, **copies), rng))  # type: ignore[arg-type]
        if chosen.ndim != 1 or (len(chosen) and chosen.dtype.kind not in "iu"):
            raise ValueError("it must return a list of the nodes' indices")
        if len(set(chosen.tolist()) & set(range(nodes))) < len(chosen):
            raise ValueError(f"it returned a node twice, or one outside 0 to {nodes - 1}")
        if len(chosen) > roster.count:
            raise ValueError(
                f"it returned {len(chosen)} nodes for network.candidates={roster.count}"
            )
    return chosen.astype(np.intp)
