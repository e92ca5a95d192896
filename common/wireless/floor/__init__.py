"""Who is on the floor, and where."""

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
"""The ES as an index: it is the last row of positions and the last column of gains."""
ES_HEIGHT_M = 8.0
MACHINE_HEIGHT_M = 1.5
USUAL_HEIGHTS = f"the ES at {ES_HEIGHT_M:g} m, and the machines at {MACHINE_HEIGHT_M:g} m"
"""Under a raised ES, where no layout gives heights."""


@dataclass(frozen=True)
class Equipment:
    """What a layout says of a machine. The settings stand in for what is None."""

    cpu: str | None = None
    battery_j: float | None = None
    """Infinite on mains power."""


@dataclass(frozen=True)
class Floor:
    names: tuple[str, ...]
    position_m: Matrix | None
    """Shape (nodes + 1, 3), or None when only gains were measured."""
    equipment: Mapping[str, Equipment] = field(default_factory=dict)
    storey: Vector | None = None
    """Of each position, if the layout says."""
    walls: Walls | None = None
    access_points: Mapping[str, Vector] = field(default_factory=dict)
    """The places of those beside the ES's own. They are wired to it."""

    def name(self, node: int) -> str:
        return SERVER_NAME if node == ES else self.names[node]

    @property
    def places(self) -> Matrix:
        """Shape (nodes + 1, 4): each position and its storey."""
        assert self.position_m is not None
        storey = np.zeros(len(self.position_m)) if self.storey is None else self.storey
        return np.c_[self.position_m, storey]

    @property
    def access_places(self) -> Matrix:
        """The ES's first."""
        return np.vstack([self.places[ES], *self.access_points.values()])

    @property
    def has_obstacles(self) -> bool:
        return self.walls is not None or (self.storey is not None and bool(np.ptp(self.storey)))

    def at(self, names: tuple[str, ...], places: Matrix) -> "Floor":
        storey = places[:, 3] if self.storey is not None else None
        return replace(self, names=names, position_m=places[:, :3].copy(), storey=storey)

    def of(self, machines: Indices, wired: Indices) -> "Floor":
        """With only these nodes as machines, and the `wired` ones as access points."""
        names = tuple(self.names[node] for node in machines)
        if self.position_m is None:
            return replace(self, names=names)
        places = self.places
        access_points = {self.names[node]: places[node] for node in wired}
        return replace(self.at(names, places[[*machines, ES]]), access_points=access_points)


def random_position_m(seed: ArrayLike, node: ArrayLike, network: Network) -> Matrix:
    """Uniform in the hall; shape (..., 3). Adding nodes moves none of the others."""
    x_m = uniform(seed, "x", node) * network.length_m
    y_m = uniform(seed, "y", node) * network.width_m
    return np.stack([x_m, y_m, np.zeros_like(x_m)], axis=-1)


def at_usual_heights(position_m: Matrix, raised: Indices | int = ES) -> Matrix:
    """Under raised access points. The ES is the last of the places (..., n + 1, 3)."""
    raised_m = position_m.copy()
    raised_m[..., 2], raised_m[..., raised, 2] = MACHINE_HEIGHT_M, ES_HEIGHT_M
    return raised_m


def numbered(nodes: int) -> tuple[str, ...]:
    return tuple(f"S{node}" for node in range(nodes))


def natural(name: str) -> tuple[list[str], str]:
    """Sorts S2 before S10, whatever the order of the file's rows."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def random_floor(seed: int, network: Network) -> Floor:
    everyone = np.append(np.arange(network.nodes), ES)
    return Floor(numbered(network.nodes), random_position_m(seed, everyone, network))
