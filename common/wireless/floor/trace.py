"""Hold measured links, with a gain and perhaps a packet delivery ratio (PDR) for each direction."""

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.wireless.floor import ES


@dataclass(frozen=True)
class Snapshot:
    """These links were measured at one time. Each array has an entry for each direction."""

    sender: Indices
    receiver: Indices
    gain: Vector
    """This is the linear gain, which is 0 for a direction that was measured as dead."""
    pdr: Vector | None = None
    """This is the share of packets that were delivered, or NaN where that is unknown."""

    def and_also(self, sender: Indices, receiver: Indices, gain: Vector) -> "Snapshot":
        """Return this snapshot with these predicted links added."""
        pdr = None if self.pdr is None else np.append(self.pdr, np.full(len(gain), np.nan))
        sender, receiver = np.append(self.sender, sender), np.append(self.receiver, receiver)
        return Snapshot(sender, receiver, np.append(self.gain, gain), pdr)


@dataclass(frozen=True)
class Trace:
    """These are a floor's measured links: those that hold `always`, and those that
    change by round.
    """

    names: tuple[str, ...]
    always: Snapshot
    by_round: dict[int, Snapshot]
    """The snapshots are keyed by rising round, from round 1. Each holds until the next one."""
    assumes_power: bool = False
    """This is true if the gains come from RSSI whose transmit power nobody has stated."""
    access_points: int = 0
    """This many of the last names are access points. `through_best` takes them out."""
    spots: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """These are the places of the points at which a walk measured."""
    via: Indices | None = None
    """This is the access point that each machine uses, if there are several. The ES's own is 0."""
    has_rates: bool = False
    """This is true if each gain stands for the link's measured goodput, in bit/s."""

    def through_best(self, machines: Indices, wired: Indices) -> "Trace":
        """Return the trace among `machines` alone.

        Each machine's link to the ES becomes its best link to the ES or to a `wired` node.
        """
        size = len(self.names) + 1
        if len(machines) == size - 1:
            return self
        ends = np.array([size - 1, *wired])
        via = np.argmax([self._mean_gain_to(end)[machines] for end in ends], axis=0)
        number, end_of = np.full(size, ES), np.full(size, size)
        number[machines], end_of[machines] = np.arange(len(machines)), ends[via]

        def kept(links: Snapshot) -> Snapshot:
            one, other = links.sender % size, links.receiver % size
            own = (number[one] != ES) & (number[other] != ES)
            own |= (end_of[one] == other) | (end_of[other] == one)
            pdr = None if links.pdr is None else links.pdr[own]
            return Snapshot(number[one[own]], number[other[own]], links.gain[own], pdr)

        return replace(
            self,
            names=tuple(self.names[node] for node in machines),
            always=kept(self.always),
            by_round={round_: kept(links) for round_, links in self.by_round.items()},
            access_points=0,
            via=via if len(wired) else None,
        )

    def gain(self, nodes: Indices, round_: int) -> Matrix:
        """Return the linear gains among `nodes`, with shape (n, n + 1) and 0 for no link."""
        return np.nan_to_num(self._among(nodes, round_, "gain"), copy=False)

    def pdr(self, nodes: Indices, round_: int) -> Matrix | None:
        """Return the delivery ratios in the same shape as `gain`, or None if the file has none."""
        return None if self.always.pdr is None else self._among(nodes, round_, "pdr")

    def direct_gain(self, round_: int, end: int = ES) -> Vector:
        """Return every node's gain to the ES, or to `end`, without building the other links."""
        size = len(self.names) + 1
        up, down = np.full((2, size), np.nan)
        for links in self._snapshots(round_):
            to_es = links.receiver % size == end % size
            up[links.sender[to_es]] = links.gain[to_es]
            from_es = links.sender % size == end % size
            down[links.receiver[from_es]] = links.gain[from_es]
        return np.nan_to_num(np.where(np.isnan(up), down, up)[:ES])

    @cached_property
    def mean_direct_gain(self) -> Vector:
        """Return each node's gain to the ES, averaged over all rounds of the trace."""
        return self._mean_gain_to(ES)

    def _mean_gain_to(self, end: int) -> Vector:
        rounds = list(self.by_round) or [1]
        held = np.diff([*rounds, rounds[-1] + 1])
        return np.average(
            [self.direct_gain(number, end) for number in rounds], axis=0, weights=held
        )

    def _snapshots(self, round_: int) -> list[Snapshot]:
        if not (rounds := list(self.by_round)):
            return [self.always]
        looped = (max(round_, 1) - 1) % rounds[-1] + 1
        return [self.always, self.by_round[rounds[bisect.bisect(rounds, looped) - 1]]]

    def _among(self, nodes: Indices, round_: int, field: str) -> Matrix:
        """Arrange a field as a matrix. An unmeasured direction takes the reverse one, or NaN."""
        count = len(nodes)
        # Everyone who is not asked for lands in a spare last row and column.
        place = np.full(len(self.names) + 1, count + 1)
        place[np.append(nodes, ES)] = np.arange(count + 1)
        values = np.full((count + 2, count + 2), np.nan)
        for links in self._snapshots(round_):
            values[place[links.sender], place[links.receiver]] = getattr(links, field)
        return np.where(np.isnan(values), values.T, values)[:count, : count + 1]

    def link_count(self) -> int:
        """Count the pairs that have a usable direction in any round."""
        size = len(self.names) + 1
        pairs = [
            (np.minimum(s.sender, s.receiver) * size + np.maximum(s.sender, s.receiver))[s.gain > 0]
            for s in (self.always, *self.by_round.values())
        ]
        return len(np.unique(np.concatenate(pairs)))
