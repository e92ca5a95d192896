"""Select a round's candidates by the rule `network.selection`. Any scheduler then plans them."""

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
    """This is what the edge server (ES) knows of the whole floor before a round: a selection's
    input.

    Each array has an entry for each node. With `network.selection=file.py:name`, your function gets
    a roster and a random generator, and returns the indices of at most `count` nodes.

    Attributes:
        round: The round's number, from 1.
        count: How many nodes to select.
        names: The nodes' names.
        samples: The number of training samples on each node.
        loss: The training loss that came with each node's last update; NaN before the first.
        charge: The fraction left in each battery; 1 on mains power.
        idle_rounds: The rounds since each node last took part; 0 if it did in the last one.
        available: False for a node that would sit out, such as one with an empty battery.

    Example:
        >>> import numpy as np
        >>> from relayfl import Roster
        >>> def fullest_batteries(roster: Roster, rng: np.random.Generator):
        ...     return np.argsort(-roster.charge * roster.available)[: roster.count]
    """

    round: int
    count: int
    names: tuple[str, ...]
    samples: Indices
    loss: Vector
    charge: Vector
    idle_rounds: Vector
    available: Mask
    _sounding: Callable[[], Sounding]

    @property
    def direct_gain(self) -> Vector:
        """This round's estimate of each node's linear gain to the ES, or its measured rate."""
        return self._sounding().estimated_gain[:, ES]

    @property
    def mean_direct_gain(self) -> Vector:
        """Return each node's linear gain to the ES without fading."""
        return np.asarray(self._sounding().mean_direct_gain)


def random(roster: Roster, rng: np.random.Generator) -> Indices:
    """Select nodes uniformly at random, as FedAvg does."""
    return rng.permutation(len(roster.names))[: roster.count]


def round_robin(roster: Roster, rng: np.random.Generator) -> Indices:
    """Select nodes in turn.

    See Yang et al., "Scheduling Policies for Federated Learning in Wireless Networks".
    """
    return ((roster.round - 1) * roster.count + np.arange(roster.count)) % len(roster.names)


def best_channel(roster: Roster, rng: np.random.Generator) -> Indices:
    """Select the strongest direct links, which is the baseline that Amiri et al. improve on.

    See their "Update Aware Device Scheduling for Federated Learning at the Wireless Edge".
    """
    return _highest(roster.direct_gain, roster, rng)


def proportional_fair(roster: Roster, rng: np.random.Generator) -> Indices:
    """Select the direct links that are strongest for their own mean, also after Yang et al."""
    mean = roster.mean_direct_gain
    ratio = np.divide(roster.direct_gain, mean, out=np.ones(len(mean)), where=mean > 0)
    return _highest(ratio.round(9), roster, rng)  # links that do not fade tie, and take turns


def power_of_choice(roster: Roster, rng: np.random.Generator) -> Indices:
    """Draw twice as many nodes by their sample counts, and select those with the highest loss.

    A node that has reported no loss comes first. See Cho et al., "Client Selection in Federated
    Learning: Convergence Analysis and Power-of-Choice Selection Strategies".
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
    """Select by score, available nodes first. Ties go to the longest wait, and then by lot."""
    keys = rng.random(len(score)), -roster.idle_rounds, -score, ~roster.available
    return np.lexsort(keys)[: roster.count]


RULES = {
    rule.__name__: rule
    for rule in (random, round_robin, best_channel, proportional_fair, power_of_choice)
}


def select(roster: Roster, settings: Settings) -> Indices:
    """Return the round's candidates. A user's rule gets a copy, and its answer is checked."""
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
