"""This package describes the floor: its machines, their positions and equipment, and its walls."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Indices, Matrix, Vector
from common.randomness import uniform
from common.settings import Network
from common.wireless.floor.obstacles import Walls

SERVER_NAME = "ES"
ES = -1
"""This is the index that stands for the edge server (ES).

Positions have the ES in their last row, and gains in their last column, so `gain[node, ES]` is a
node's direct link. In `Plan.parent`, it marks a node that sends straight to the ES.

>>> import numpy as np
>>> from relayfl import ES
>>> gain_db = np.array([[-np.inf, -70, -80], [-70, -np.inf, -130]])
>>> gain_db[:, ES].tolist()
[-80.0, -130.0]
"""
ES_HEIGHT_M = 8.0
MACHINE_HEIGHT_M = 1.5
USUAL_HEIGHTS = f"the ES at {ES_HEIGHT_M:g} m, and the machines at {MACHINE_HEIGHT_M:g} m"
"""These words give the heights that a hall with a raised ES assumes, if no layout has any."""


@dataclass(frozen=True)
class Equipment:
    """This is the hardware that a layout gives one machine.

    The settings stand in for what is None.
    """

    cpu: str | None = None
    battery_j: float | None = None
    """This is the battery's capacity, which is infinite on mains power."""


@dataclass(frozen=True)
class Floor:
    """This holds the nodes of a floor, and what stands between them.

    A position is x, y and z in metres. A place is a position followed by its storey.
    """

    names: tuple[str, ...]
    position_m: Matrix | None
    """The positions have shape (nodes + 1, 3), with the ES last.

    This is None if only gains are known.
    """
    equipment: Mapping[str, Equipment] = field(default_factory=dict)
    storey: Vector | None = None
    """This is the storey of each position, if the layout gives storeys."""
    walls: Walls | None = None
    access_points: Mapping[str, Vector] = field(default_factory=dict)
    """These are the places of the access points other than the ES's own.

    All are wired to the ES.
    """

    def name(self, node: int) -> str:
        return SERVER_NAME if node == ES else self.names[node]

    @property
    def places(self) -> Matrix:
        """Return the places of the nodes and of the ES, with shape (nodes + 1, 4)."""
        assert self.position_m is not None
        storey = np.zeros(len(self.position_m)) if self.storey is None else self.storey
        return np.c_[self.position_m, storey]

    @property
    def access_places(self) -> Matrix:
        """Return the places of all access points, with the ES's own first."""
        return np.vstack([self.places[ES], *self.access_points.values()])

    @property
    def has_obstacles(self) -> bool:
        return self.walls is not None or (self.storey is not None and bool(np.ptp(self.storey)))

    def at(self, names: tuple[str, ...], places: Matrix) -> "Floor":
        """Return this floor with other nodes at these places. The last place is the ES's."""
        storey = places[:, 3] if self.storey is not None else None
        return replace(self, names=names, position_m=places[:, :3].copy(), storey=storey)

    def of(self, machines: Indices, wired: Indices) -> "Floor":
        """Return this floor with only `machines` as nodes, and `wired` as access points."""
        names = tuple(self.names[node] for node in machines)
        if self.position_m is None:
            return replace(self, names=names)
        places = self.places
        access_points = {self.names[node]: places[node] for node in wired}
        return replace(self.at(names, places[[*machines, ES]]), access_points=access_points)


def random_position_m(seed: ArrayLike, node: ArrayLike, network: Network) -> Matrix:
    """Draw positions uniformly in the hall, with shape (..., 3). More nodes move no other."""
    x_m = uniform(seed, "x", node) * network.length_m
    y_m = uniform(seed, "y", node) * network.width_m
    return np.stack([x_m, y_m, np.zeros_like(x_m)], axis=-1)


def at_usual_heights(position_m: Matrix, raised: Indices | int = ES) -> Matrix:
    """Set the usual heights in positions of shape (..., n + 1, 3). `raised` are access points."""
    raised_m = position_m.copy()
    raised_m[..., 2], raised_m[..., raised, 2] = MACHINE_HEIGHT_M, ES_HEIGHT_M
    return raised_m


def numbered(nodes: int) -> tuple[str, ...]:
    return tuple(f"S{node}" for node in range(nodes))


def natural(name: str) -> tuple[list[str], str]:
    """Return a sort key that puts S2 before S10, whatever the order of a file's rows."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def random_floor(seed: int, names: tuple[str, ...], network: Network) -> Floor:
    """Return a floor on which these machines and the ES stand at random positions."""
    everyone = np.append(np.arange(len(names)), ES)
    return Floor(names, random_position_m(seed, everyone, network))
