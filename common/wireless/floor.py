"""Who is on the floor, and where."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Matrix
from common.errors import InputError
from common.randomness import uniform
from common.settings import MAX_NODES, Network
from common.wireless.table import Table, read_text

SERVER_NAME = "ES"
ES = -1
"""The ES as an index: it is the last row of positions and the last column of gains."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Floor:
    names: tuple[str, ...]
    position_m: Matrix | None
    """Shape (nodes + 1, 3), or None when only gains were measured."""

    def name(self, node: int) -> str:
        return SERVER_NAME if node == ES else self.names[node]


def random_position_m(seed: ArrayLike, node: ArrayLike, network: Network) -> Matrix:
    """Uniform in the hall; shape (..., 3). Adding nodes moves none of the others."""
    x_m = uniform(seed, "x", node) * network.length_m
    y_m = uniform(seed, "y", node) * network.width_m
    return np.stack([x_m, y_m, np.zeros_like(x_m)], axis=-1)


def numbered(nodes: int) -> tuple[str, ...]:
    return tuple(f"S{node}" for node in range(nodes))


def random_floor(seed: int, network: Network) -> Floor:
    everyone = np.append(np.arange(network.nodes), ES)
    return Floor(numbered(network.nodes), random_position_m(seed, everyone, network))


def read_layout(path: str, encoding: str | None = None, server: str = SERVER_NAME) -> Floor:
    """Read a CSV `name,x_m,y_m[,z_m]` in which one row is the ES."""
    text = read_text("network.layout", path, encoding)
    table = Table(path, text, ("name", "x_m", "y_m"), ("z_m",))
    if table.ignored:
        log.warning("%s: ignoring the columns %s.", path, ", ".join(table.ignored))
    positions: dict[str, list[float]] = {}
    for row in table:
        name = table.name(row, "name")
        position = [table.number(row, axis) if axis in row else 0 for axis in ("x_m", "y_m", "z_m")]
        if positions.setdefault(name, position) != position:
            raise table.error(f"{name!r} already has another position")
        if len(positions) > MAX_NODES + 1:
            raise table.error(f"over the limit of {MAX_NODES} nodes")
    server_position = positions.pop(SERVER_NAME, None) or positions.pop(server, None)
    if server_position is None:
        raise InputError(f"{path}, lines 1-{table.line}: no row is named {SERVER_NAME}")
    if not positions:
        raise table.error(f"no node besides the {SERVER_NAME}")
    return Floor(tuple(positions), np.array([*positions.values(), server_position], float))
