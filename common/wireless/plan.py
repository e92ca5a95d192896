"""Define the types that a scheduler takes and returns, and helpers for relay trees.

A tree is an array `parent` with an entry for each node: `ES`, `LEFT_OUT`, or its relay's index.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Radio
from common.settings.hardware import Cpu
from common.wireless.access import TDMA, AccessScheme
from common.wireless.floor import ES
from common.wireless.modem import Links, Shannon, modem
from common.wireless.processors import Processors

LEFT_OUT = -2
"""This is the parent of a node that does not take part in the round.

>>> from relayfl import ES, LEFT_OUT
>>> parent = [ES, 0, LEFT_OUT]  # node 1 sends through node 0, and node 2 stays silent
"""
_LINKS_AT_A_TIME = 16_384  # so that the temporaries stay in the cache


@dataclass(frozen=True)
class ChannelState:
    """This is what the edge server (ES) knows of one round's n candidates: a scheduler's input.

    Attributes:
        round: The round's number, from 1.
        gain: The linear power gain from row to column, with shape (n, n + 1). The last column is
            the ES. It is the estimate less the fade margin, and 0 is no link.
        error_gain: The variance of the estimation error, in that shape; 0 under perfect CSI.
        payload_bits: The size B of one update.
        slot_s: The uplink deadline, less the time for pilots.
        window_s: The time that computation and uplink share.
        cycles: The CPU cycles that each node's training takes.
        charge: The fraction left in each battery; 1 on mains power.
        idle_rounds: The rounds since each node last took part; 0 if it did in the last one.
        delivery: The share of frames that each link delivered in a survey; 1 where unknown.
        least_hz: The slowest clock that is possible and saves energy; an array if CPUs differ.
        names: The nodes' names. Unlike an index, a name identifies a node across rounds.
        samples: The number of training samples on each node.
        loss: The training loss that came with each node's last update; NaN before the first.
        mean_direct_gain: Each node's gain to the ES without fading.
        scheduler_state: What a scheduler that is a class held after the last round.
        capacity_j: The capacity of each battery; infinite on mains power.
        processors: Each node's processor. If it is None, all have `settings.cpu`.
        access: The scheme by which the nodes share the uplink.
        has_rates: True if the links were measured as rates. `gain` and `mean_direct_gain` then
            hold goodput in bit/s, and every sender must use `radio.max_power_w`.

    Example:
        >>> import numpy as np
        >>> from relayfl import ES, ChannelState, Settings
        >>> gain, ones = np.array([[0, 1e-7, 1e-8], [1e-7, 0, 0]]), np.ones(2)
        >>> state = ChannelState(1, gain, 0 * gain, 5000, 0.004, 1.0, 1e6 * ones, ones, 0 * ones)
        >>> radio = Settings().radio
        >>> np.isfinite(state.hop_s(radio)[:, ES]).tolist()  # node 1 needs a relay
        [True, False]
        >>> state.links(radio).snr_per_w.shape
        (2, 3)
        >>> uplinks = state.uplinks(np.array([ES, 0]), radio)
        >>> rate = state.modem(radio).rate_bps_hz(uplinks, radio.max_power_w)
        >>> bool((state.packet_s(radio) / rate).sum() < state.slot_s)
        True
        >>> state.cpus(Settings().cpu).max_hz.shape
        (2,)
    """

    round: int
    gain: Matrix
    error_gain: Matrix
    payload_bits: int
    slot_s: float
    window_s: float
    cycles: Vector
    charge: Vector
    idle_rounds: Vector
    delivery: Matrix | None = None
    least_hz: float | Vector = 0
    names: tuple[str, ...] = ()
    samples: Indices | None = None
    loss: Vector | None = None
    mean_direct_gain: Vector | None = None
    scheduler_state: bytes = b""
    capacity_j: Vector | None = None
    processors: Processors | None = None
    access: AccessScheme = TDMA
    has_rates: bool = False

    def __len__(self) -> int:
        return len(self.gain)

    def cpus(self, cpu: Cpu) -> Processors:
        """Return each candidate's processor.

        Args:
            cpu: The processor that all have if the state names none, usually `settings.cpu`.

        Returns:
            Arrays such as `max_hz` and `idle_w`, with an entry for each candidate.
        """
        return self.processors or Processors.of([cpu] * len(self))

    def links(self, radio: Radio, index: Any = ...) -> Links:
        """Return links with their gains divided by the noise power.

        Args:
            radio: The radio, usually `settings.radio`.
            index: Any NumPy index into `gain`. By default it takes all links.

        Returns:
            The links, in the shape of `gain[index]`.
        """
        delivery = 1.0 if self.delivery is None else self.delivery[index]
        return self.modem(radio).links(self.gain[index], self.error_gain[index], delivery)

    def uplinks(self, parent: Indices, radio: Radio) -> Links:
        """Return the link on which each participant of a tree sends.

        Args:
            parent: The tree.
            radio: The radio, usually `settings.radio`.

        Returns:
            One link for each node that is not `LEFT_OUT`, in the nodes' order.
        """
        return self.links(radio, (np.flatnonzero(parent != LEFT_OUT), parent[parent != LEFT_OUT]))

    def modem(self, radio: Radio, bits: int | None = None) -> Shannon:
        """Return the radio's model, which answers for these links.

        Args:
            radio: The radio, usually `settings.radio`.
            bits: The size of a packet. By default it is `payload_bits`.

        Returns:
            A modem, whose `rate_bps_hz(links, power_w)` gives each link's rate.
        """
        return modem(radio, self.payload_bits if bits is None else bits, self.has_rates)

    def packet_s(self, radio: Radio) -> float:
        """Return B / W, the airtime of one update at 1 bit/s/Hz.

        Args:
            radio: The radio, whose bandwidth is W.

        Returns:
            The time in seconds. Divide it by a link's rate to get that link's airtime.
        """
        return self.modem(radio).packet_s

    def hop_s(self, radio: Radio) -> Matrix:
        """Return the airtime of one update on every link at full power.

        Args:
            radio: The radio, usually `settings.radio`.

        Returns:
            Seconds in the shape of `gain`, which are infinite where there is no link.
        """
        hop_s = np.empty(self.gain.shape)
        rows = _LINKS_AT_A_TIME // self.gain.shape[1] + 1
        for start in range(0, len(self), rows):
            part = slice(start, start + rows)
            hop_s[part] = self.modem(radio).fastest_s(self.links(radio, part))
        return hop_s


@dataclass(frozen=True)
class Plan:
    """This is one round's schedule: a scheduler's output. `plan_tree` makes one from a tree.

    Each array has an entry for each candidate. Power, airtime and clock are 0 for a node left out.

    Attributes:
        parent: Each node's receiver: `ES`, `LEFT_OUT`, or the index of its relay.
        power_w: Each node's radiated power.
        airtime_s: The time for which each node sends.
        cpu_hz: The clock at which each node trains.
        aggregate: False if relays forward every update as a packet of its own.
        ideal: True if updates arrive without any radio.
        energy_bound_j: A lower bound on the uplink energy of any plan with as many participants.
        note: Anything that the user should know, such as a solver's failure.
        total_bound_j: The same bound for uplink and computation together.
        scheduler_state: What the next round's `ChannelState.scheduler_state` will be.

    Example:
        >>> import numpy as np
        >>> from relayfl import ES, LEFT_OUT, Plan
        >>> sends = np.array([1, 1, 0])
        >>> plan = Plan(np.array([ES, 0, LEFT_OUT]), 0.1 * sends, 1e-3 * sends, 1e9 * sends)
        >>> plan.taking_part.tolist(), plan.participants, plan.relays
        ([True, True, False], 2, 1)
    """

    parent: Indices
    power_w: Vector
    airtime_s: Vector
    cpu_hz: Vector
    aggregate: bool = True
    ideal: bool = False
    energy_bound_j: float | None = None
    note: str = ""
    total_bound_j: float | None = None
    scheduler_state: bytes | None = None

    @property
    def taking_part(self) -> Mask:
        """Return a mask of the candidates that are not left out."""
        return self.parent != LEFT_OUT

    @property
    def participants(self) -> int:
        """Return the number of nodes that take part."""
        return int(self.taking_part.sum())

    @property
    def relays(self) -> int:
        """Return the number of nodes that have a child."""
        return int(np.count_nonzero(children_count(self.parent)))


def children_count(parent: Indices) -> Indices:
    """Return the number of children that each node has in the tree `parent`.

    >>> children_count(np.array([ES, 0, 0])).tolist()
    [2, 0, 0]
    """
    return np.bincount(parent[parent >= 0], minlength=len(parent))


def depths(parent: Indices) -> Indices:
    """Return each node's hops to the ES in the tree `parent`, or 0 if it has no path there.

    >>> depths(np.array([ES, 0, 1, LEFT_OUT])).tolist()
    [1, 2, 3, 0]
    """
    depth, above = np.ones(len(parent), np.intp), parent.copy()
    for _ in range(len(parent).bit_length()):  # each turn doubles the stride
        if not (deep := above >= 0).any():
            break
        depth[deep] += depth[above[deep]]
        above[deep] = above[above[deep]]
    return depth * (above == ES)


def levels(parent: Indices) -> list[Indices]:
    """Return the nodes of the tree `parent` at two hops, then those at three, and so on.

    >>> [level.tolist() for level in levels(np.array([ES, 0, 0, 1]))]
    [[1, 2], [3]]
    """
    depth = depths(parent)
    return [np.flatnonzero(depth == hops) for hops in range(2, depth.max(initial=0) + 1)]


def gathered(parent: Indices, values: Any, combine: np.ufunc = np.add) -> Any:
    """Return each node's entry of `values`, joined by `combine` with all below it in `parent`.

    >>> gathered(np.array([ES, 0, 1]), [1, 10, 100]).tolist()
    [111, 110, 100]
    """
    totals = np.array(values)
    for level in reversed(levels(parent)):
        combine.at(totals, parent[level], totals[level])
    return totals


def children_first(parent: Indices, siblings: Indices | None = None) -> list[int]:
    """Return the participants of `parent` in post-order: each subtree ends in its root.

    The children of one parent come in the order of `siblings`, or else by their index.

    >>> children_first(np.array([ES, ES, 0]))
    [2, 0, 1]
    """
    above = parent.tolist()
    children = defaultdict[int, list[int]](list)
    for node in range(len(above)) if siblings is None else siblings.tolist():
        children[above[node]].append(node)
    backwards, stack = [], children[ES]
    while stack:
        backwards.append(stack.pop())
        stack += children[backwards[-1]]
    return backwards[::-1]


def subtrees(parent: Indices) -> list[list[int]]:
    """Return a list for each node of the tree `parent`: the node, and then all nodes below it.

    >>> subtrees(np.array([ES, 0, 1]))
    [[0, 1, 2], [1, 2], [2]]
    """
    members = [[node] for node in range(len(parent))]
    for level in reversed(levels(parent)):
        for node in level:
            members[parent[node]] += members[node]
    return members


def delivered(parent: Indices, lost: Mask) -> Mask:
    """Return a mask of the participants of `parent` that have no `lost` packet on their path.

    >>> delivered(np.array([ES, 0, 1]), lost=np.array([False, True, False])).tolist()
    [True, False, False]
    """
    arrives = (parent != LEFT_OUT) & ~lost
    for level in levels(parent):
        arrives[level] &= arrives[parent[level]]
    return arrives


def packet_count(parent: Indices, aggregate: bool) -> Indices:
    """Return how many packets each node of `parent` sends. With `aggregate`, a relay sends one.

    >>> packet_count(np.array([ES, 0, LEFT_OUT]), aggregate=False).tolist()
    [2, 1, 0]
    """
    own = (parent != LEFT_OUT).astype(np.intp)
    return own if aggregate else gathered(parent, own)


def reachable(gain: Matrix, max_hops: int | None = 2) -> Mask:
    """Return a mask of the nodes with a path to the ES of at most `max_hops`, deadline aside.

    `gain` is as in `ChannelState`, and a `max_hops` of None is no limit.

    >>> reachable(np.array([[0, 1e-7, 1e-8], [1e-7, 0, 0]]), max_hops=1).tolist()
    [True, False]
    """
    reached = newest = gain[:, ES] > 0
    for _ in range(1, max_hops or len(gain)):
        newest = ~reached & (gain[:, :ES][:, newest] > 0).any(axis=1)
        if not newest.any():
            break
        reached = reached | newest
    return reached


def quickest_paths(hop_s: Matrix, max_hops: int | None) -> list[tuple[Indices, Vector]]:
    """Find each node's quickest path to the ES within 1, 2, … `max_hops` hops (Bellman–Ford).

    `hop_s` is as `ChannelState.hop_s` gives it. For each limit, the result has each node's first
    receiver and its path's total airtime. It ends where one more hop helps nobody.

    >>> receiver, path_s = quickest_paths(np.array([[np.inf, 1, 2], [1, np.inf, 9]]), 2)[-1]
    >>> receiver.tolist(), path_s.tolist()
    ([-1, 0], [2.0, 3.0])
    """
    every = np.arange(len(hop_s))
    paths = [(np.full(len(hop_s), ES), hop_s[:, ES])]
    while len(paths) < min(max_hops or len(hop_s), len(hop_s)):
        receiver, path_s = paths[-1]
        through_s = hop_s[:, :ES] + path_s
        relay = through_s.argmin(axis=1)
        if not (quicker := through_s[every, relay] < path_s).any():
            break
        path_s = np.minimum(through_s[every, relay], path_s)
        paths.append((np.where(quicker, relay, receiver), path_s))
    return paths


def ample_airtime_s(hop_s: Matrix, max_hops: int | None, access: AccessScheme = TDMA) -> float:
    """Return an uplink duration under `access` that suffices for every node that has a path.

    Each node takes the quickest of its paths with the fewest hops, and is counted as if no relay
    aggregated. `hop_s` and `max_hops` are as for `quickest_paths`.

    >>> ample_airtime_s(np.array([[np.inf, 1, 2], [1, np.inf, np.inf]]), max_hops=2)
    5.0
    """
    needed_s = np.full(len(hop_s), np.inf)
    for _, path_s in quickest_paths(hop_s, max_hops):
        needed_s = np.where(np.isfinite(needed_s), needed_s, path_s)
    return access.uplink_s(needed_s[np.isfinite(needed_s)])
