"""What a scheduler is given, and what it returns."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Radio
from common.settings.hardware import Cpu
from common.wireless.access import TDMA, AccessScheme
from common.wireless.floor import ES
from common.wireless.link import Links
from common.wireless.modem import Shannon, modem
from common.wireless.processors import Processors

LEFT_OUT = -2
"""The parent of a node that does not take part."""
_LINKS_AT_A_TIME = 16_384  # so that the temporaries stay in the cache


@dataclass(frozen=True)
class ChannelState:
    """What the ES knows of one round's n candidates."""

    round: int
    gain: Matrix
    """Linear power gain from row to column, shape (n, n + 1). The last column is the ES, so
    `gain[node, ES]` is a direct link. It is the estimate less the fade margin; 0 is no link."""
    error_gain: Matrix
    """The variance of the estimation error, same shape; 0 under perfect CSI."""
    payload_bits: int
    slot_s: float
    """The uplink deadline less the pilots."""
    window_s: float
    """The time that computation and uplink share."""
    cycles: Vector
    """CPU cycles that each node's training takes."""
    charge: Vector
    """The fraction left in each battery; 1 on mains power."""
    idle_rounds: Vector
    """Rounds since each node last took part; 0 if it did so in the last round."""
    delivery: Matrix | None = None
    """The share of frames that each link delivered in a survey; 1 where that is unknown."""
    least_hz: float | Vector = 0
    """A CPU cannot run slower than this, or would spend more if it did. An array if they differ."""
    names: tuple[str, ...] = ()
    """They identify a node across rounds, as its index among the candidates does not."""
    samples: Indices | None = None
    loss: Vector | None = None
    """The training loss that came with each node's last update; NaN before the first."""
    mean_direct_gain: Vector | None = None
    """To the ES, without fading."""
    scheduler_state: bytes = b""
    """What a scheduler that is a class held after the last round."""
    capacity_j: Vector | None = None
    """Of each battery; infinite on mains power."""
    processors: Processors | None = None
    """Without any, all are `settings.cpu`."""
    access: AccessScheme = TDMA
    """How the nodes share the uplink."""

    def __len__(self) -> int:
        return len(self.gain)

    def cpus(self, cpu: Cpu) -> Processors:
        return self.processors or Processors.of([cpu] * len(self))

    def links(self, radio: Radio, index: Any = ...) -> Links:
        delivery = 1.0 if self.delivery is None else self.delivery[index]
        noise_w = radio.noise_w
        return Links(self.gain[index] / noise_w, self.error_gain[index] / noise_w, delivery)

    def uplinks(self, parent: Indices, radio: Radio) -> Links:
        """The link that each participant of a tree sends on."""
        return self.links(radio, (np.flatnonzero(parent != LEFT_OUT), parent[parent != LEFT_OUT]))

    def modem(self, radio: Radio) -> Shannon:
        return modem(radio, self.payload_bits)

    def packet_s(self, radio: Radio) -> float:
        """B / W: the airtime of one update at 1 bit/s/Hz."""
        return self.modem(radio).packet_s

    def hop_s(self, radio: Radio) -> Matrix:
        """Every link's airtime at full power; infinite where there is no link."""
        hop_s = np.empty(self.gain.shape)
        rows = _LINKS_AT_A_TIME // self.gain.shape[1] + 1
        for start in range(0, len(self), rows):
            part = slice(start, start + rows)
            hop_s[part] = self.modem(radio).fastest_s(self.links(radio, part))
        return hop_s


@dataclass(frozen=True)
class Plan:
    """One round's schedule. Arrays have one entry per candidate, 0 for a node left out."""

    parent: Indices
    """`ES`, `LEFT_OUT`, or the index of the node's relay."""
    power_w: Vector
    airtime_s: Vector
    cpu_hz: Vector
    aggregate: bool = True
    """False if relays forward every update as a packet of its own."""
    ideal: bool = False
    """True if updates arrive without any radio."""
    energy_bound_j: float | None = None
    """No plan with this many participants needs less uplink energy."""
    note: str = ""
    """Anything the user should know, such as a solver's failure."""
    total_bound_j: float | None = None
    """No plan with this many participants needs less for uplink and computation together."""
    scheduler_state: bytes | None = None
    """For the next round's `ChannelState`."""

    @property
    def taking_part(self) -> Mask:
        return self.parent != LEFT_OUT

    @property
    def participants(self) -> int:
        return int(self.taking_part.sum())

    @property
    def relays(self) -> int:
        return int(np.count_nonzero(children_count(self.parent)))


def children_count(parent: Indices) -> Indices:
    return np.bincount(parent[parent >= 0], minlength=len(parent))


def depths(parent: Indices) -> Indices:
    """Each node's hops to the ES; 0 if its parents do not lead there."""
    depth, above = np.ones(len(parent), np.intp), parent.copy()
    for _ in range(len(parent).bit_length()):  # each turn doubles the stride
        if not (deep := above >= 0).any():
            break
        depth[deep] += depth[above[deep]]
        above[deep] = above[above[deep]]
    return depth * (above == ES)


def levels(parent: Indices) -> list[Indices]:
    """The nodes at two hops, at three, and so on."""
    depth = depths(parent)
    return [np.flatnonzero(depth == hops) for hops in range(2, depth.max(initial=0) + 1)]


def gathered(parent: Indices, values: Any, combine: np.ufunc = np.add) -> Any:
    """Each node's value, combined with those of all nodes below it."""
    totals = np.array(values)
    for level in reversed(levels(parent)):
        combine.at(totals, parent[level], totals[level])
    return totals


def children_first(parent: Indices, siblings: Indices | None = None) -> list[int]:
    """The participants, each subtree in one piece that ends in its root.

    Children of one parent come in the order of `siblings`, or else by their index.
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
    """For each node: itself, and then all nodes below it."""
    members = [[node] for node in range(len(parent))]
    for level in reversed(levels(parent)):
        for node in level:
            members[parent[node]] += members[node]
    return members


def delivered(parent: Indices, lost: Mask) -> Mask:
    """The participants that have no lost packet on their path."""
    arrives = (parent != LEFT_OUT) & ~lost
    for level in levels(parent):
        arrives[level] &= arrives[parent[level]]
    return arrives


def packet_count(parent: Indices, aggregate: bool) -> Indices:
    """How many packets each node sends."""
    own = (parent != LEFT_OUT).astype(np.intp)
    return own if aggregate else gathered(parent, own)


def reachable(gain: Matrix, max_hops: int | None = 2) -> Mask:
    """The nodes that have a path of at most `max_hops` to the ES, deadline aside."""
    reached = newest = gain[:, ES] > 0
    for _ in range(1, max_hops or len(gain)):
        newest = ~reached & (gain[:, :ES][:, newest] > 0).any(axis=1)
        if not newest.any():
            break
        reached = reached | newest
    return reached


def quickest_paths(hop_s: Matrix, max_hops: int | None) -> list[tuple[Indices, Vector]]:
    """Within one hop, two, and so on while it helps: each node's first receiver and whole time."""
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
    """Enough for all that have a path: each by the quickest among those of the fewest hops."""
    needed_s = np.full(len(hop_s), np.inf)
    for _, path_s in quickest_paths(hop_s, max_hops):
        needed_s = np.where(np.isfinite(needed_s), needed_s, path_s)
    return access.uplink_s(needed_s[np.isfinite(needed_s)])
