"""Define how the nodes share the uplink. `ChannelState.access` is a round's scheme."""

from typing import Protocol

from common.arrays import Vector


class AccessScheme(Protocol):
    """This is a multiple-access scheme. It turns the nodes' airtimes into the uplink's duration.

    The deadline check, the CPU frequencies and a round's totals all take that duration from here.
    """

    def uplink_s(self, airtime_s: Vector) -> float:
        """Return how long the uplink lasts if node i sends for `airtime_s[i]` seconds."""


class Tdma:
    """Time-division multiple access: one node sends at a time, on the whole band.

    The uplink lasts T_UL = Σ_i t_i, as in the paper.

    >>> import numpy as np
    >>> Tdma().uplink_s(np.array([0.25, 0.0, 0.5]))
    0.75
    """

    def uplink_s(self, airtime_s: Vector) -> float:
        return float(airtime_s.sum())


TDMA = Tdma()
