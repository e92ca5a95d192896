"""Who is on the floor, and where."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Matrix
from common.randomness import uniform
from common.settings import Network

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

    def name(self, node: int) -> str:
        return SERVER_NAME if node == ES else self.names[node]


def random_position_m(seed: ArrayLike, node: ArrayLike, network: Network) -> Matrix:
    """Uniform in the hall; shape (..., 3). Adding nodes moves none of the others."""
    x_m = uniform(seed, "x", node) * network.length_m
    y_m = uniform(seed, "y", node) * network.width_m
    return np.stack([x_m, y_m, np.zeros_like(x_m)], axis=-1)


def at_usual_heights(position_m: Matrix) -> Matrix:
    """Under a raised ES, which is the last of the places (..., n + 1, 3)."""
    raised_m = position_m.copy()
    raised_m[..., 2], raised_m[..., ES, 2] = MACHINE_HEIGHT_M, ES_HEIGHT_M
    return raised_m


def numbered(nodes: int) -> tuple[str, ...]:
    return tuple(f"S{node}" for node in range(nodes))


def natural(name: str) -> tuple[list[str], str]:
    """Sorts S2 before S10, whatever the order of the file's rows."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def random_floor(seed: int, network: Network) -> Floor:
    everyone = np.append(np.arange(network.nodes), ES)
    return Floor(numbered(network.nodes), random_position_m(seed, everyone, network))
