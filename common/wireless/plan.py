"""What a scheduler is given, and what it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Radio
from common.wireless.link import Links
from common.wireless.modem import Shannon, modem

LEFT_OUT = -2
"""The parent of a node that does not take part."""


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
    least_hz: float = 0
    """A CPU cannot run slower than this, or would spend more if it did."""

    def __len__(self) -> int:
        return len(self.gain)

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
        return self.modem(radio).fastest_s(self.links(radio))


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


def packet_count(parent: Indices, aggregate: bool) -> Indices:
    """How many packets each node sends."""
    own = (parent != LEFT_OUT).astype(np.intp)
    return own if aggregate else own + children_count(parent)


def reachable(gain: Matrix) -> Mask:
    """The nodes that have a path of one or two hops to the ES, deadline aside."""
    direct = gain[:, -1] > 0
    return direct | (gain[:, :-1][:, direct] > 0).any(axis=1)
