"""Compute the loss that walls and floor slabs add to a link.

A place is x, y and z in metres, and a storey.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from common.arrays import Mask, Matrix, Vector

FIRST_SLAB_DB, FURTHER_SLAB_DB = 15.0, 4.0
"""These are the losses through the first slab and through each further one.

They are from ITU-R P.1238, for offices near 2 GHz.

Further slabs take less, because the signal finds other ways.
"""
_TOUCHING_M = 1e-6
_AT_ONCE = 200_000  # links times walls


@dataclass(frozen=True, eq=False)
class Walls:
    """These are a floor's straight walls.

    Each loses `fixed_db` + `db_per_ghz` × the carrier in GHz.
    """

    ends_m: Matrix
    """These are the x and y of each wall's two ends, with shape (walls, 2, 2)."""
    fixed_db: Vector
    db_per_ghz: Vector
    storey: Vector
    """This is the storey of each wall, or NaN for a wall that stands on every storey."""
    has_material: Mask
    """This is true where a wall's loss comes from its material, and false where the
    file gave it.
    """

    def distance_m(self, points_m: Matrix) -> Vector:
        """Return the distance from each point (x, y) to its nearest wall."""
        along_m = self.ends_m[:, 1] - self.ends_m[:, 0]
        offset_m = points_m[:, None] - self.ends_m[:, 0]
        way = ((offset_m * along_m).sum(axis=2) / np.square(along_m).sum(axis=1)).clip(0, 1)
        return np.linalg.norm(offset_m - way[..., None] * along_m, axis=2).min(axis=1)


def obstruction_db(one: Matrix, other: Matrix, walls: Walls | None, carrier_ghz: float) -> Matrix:
    """Return the walls' and slabs' loss from each place of `one` (rows) to each of `other`."""
    slabs = np.abs(one[:, None, 3] - other[:, 3])
    loss_db = np.where(slabs > 0, FIRST_SLAB_DB + FURTHER_SLAB_DB * (slabs - 1), 0.0)
    if walls is None:
        return loss_db
    return loss_db + _walls_db(one.tobytes(), other.tobytes(), walls, carrier_ghz)


@lru_cache(maxsize=8)  # every draw of a floor has the same walls
def _walls_db(ones: bytes, others: bytes, walls: Walls, carrier_ghz: float) -> Matrix:
    one, other = np.frombuffer(ones).reshape(-1, 4), np.frombuffer(others).reshape(-1, 4)
    each_db = walls.fixed_db + walls.db_per_ghz * carrier_ghz
    loss_db = np.zeros(len(one) * len(other))
    step = max(_AT_ONCE // len(each_db), 1)
    for first in range(0, len(loss_db), step):
        rows, columns = np.divmod(np.arange(first, min(first + step, len(loss_db))), len(other))
        loss_db[first : first + step] = _crossed_db(one[rows], other[columns], walls, each_db)
    return loss_db.reshape(len(one), len(other))


def _crossed_db(start: Matrix, end: Matrix, walls: Walls, each_db: Vector) -> Vector:
    """Return the total loss of the walls that each link crosses.

    A link that meets the very end of a wall passes on the side where it loses less. So a joint
    counts once, and the tip of a corner or the edge of a doorway does not count. Neither does a
    wall that an antenna is mounted on.
    """
    first, second = walls.ends_m[:, 0], walls.ends_m[:, 1]
    start_m, end_m = (_left_m(first, second, each[:, None, :2]) for each in (start, end))
    apart = (start_m * end_m < 0) & (np.minimum(abs(start_m), abs(end_m)) > _TOUCHING_M)
    if not np.isnan(walls.storey).all():
        way = np.divide(start_m, start_m - end_m, out=np.zeros_like(start_m), where=apart)
        storey = start[:, 3:] + way * (end[:, 3:] - start[:, 3:])
        apart &= np.isnan(walls.storey) | (np.floor(storey + 0.5 + 1e-9) == walls.storey)
    sides_m = [_left_m(start[:, None, :2], end[:, None, :2], each) for each in (first, second)]
    passing_db = [
        (apart & ((sides_m[0] > shift_m) != (sides_m[1] > shift_m))) @ each_db
        for shift_m in (-_TOUCHING_M, _TOUCHING_M)
    ]
    return np.minimum(*passing_db)


def _left_m(start: Matrix, end: Matrix, point: Matrix) -> Matrix:
    """Return how far a point lies to the left of the line from `start` to `end`."""
    x, y = end[..., 0] - start[..., 0], end[..., 1] - start[..., 1]
    area = x * (point[..., 1] - start[..., 1]) - y * (point[..., 0] - start[..., 0])
    return area / np.maximum(np.hypot(x, y), 1e-12)
