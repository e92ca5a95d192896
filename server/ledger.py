"""Each node's account with the ES."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Vector
from common.settings import Battery


@dataclass(frozen=True)
class Ledger:
    spent_j: Vector
    last_round: Indices
    """The last round whose global model holds the node's update; 0 for none."""

    @classmethod
    def opened(cls, nodes: int) -> "Ledger":
        return cls(np.zeros(nodes), np.zeros(nodes, np.intp))

    def charge(self, battery: Battery) -> Vector:
        """The fraction left in each battery."""
        return np.maximum(1 - self.spent_j / (battery.capacity_j or np.inf), 0)

    def after(self, round_: int, nodes: Indices, spent_j: Vector, heard: Indices) -> "Ledger":
        total_j, last_round = self.spent_j.copy(), self.last_round.copy()
        total_j[nodes] += spent_j
        last_round[heard] = round_
        return Ledger(total_j, last_round)


def jain_index(shares: Vector) -> float:
    """1 when all shares are equal, 1/n when one has everything; NaN when nobody has any."""
    squares = float(np.square(shares).sum())
    return float(shares.sum()) ** 2 / (len(shares) * squares) if squares else float("nan")
