"""The ledger keeps what the ES knows of each node from earlier rounds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from common.arrays import Indices, Mask, Vector

MAX_FAILURES = 3
_FIRST_PAUSE_ROUNDS = 4
_MOST_DOUBLINGS = 2


@dataclass(frozen=True)
class Ledger:
    """Each array has an entry for each node of the floor."""

    spent_j: Vector
    last_round: Indices
    """This is the last round whose global model holds the node's update, or 0 for none."""
    loss: Vector
    """This is the training loss that came with the node's last update, or NaN."""
    has_model: Mask
    """This marks the nodes that heard the last round's broadcast."""
    strikes: Indices
    """This counts the failures that still stand against the node as a relay."""
    struck_round: Indices
    """This is the round of the node's last failure."""
    scheduler_state: bytes = b""

    @classmethod
    def opened(cls, nodes: int) -> "Ledger":
        """Return the ledger of nodes that have not yet taken part."""
        last_round, strikes, struck_round = np.zeros((3, nodes), np.intp)
        loss, has_model = np.full(nodes, np.nan), np.zeros(nodes, bool)
        return cls(np.zeros(nodes), last_round, loss, has_model, strikes, struck_round)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the nodes' arrays by name."""
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}

    def grown_to(self, nodes: int) -> "Ledger":
        """Return the ledger with new entries for the nodes that have joined."""
        new = Ledger.opened(nodes - len(self.spent_j)).arrays()
        grown: Any = {name: np.append(old, new[name]) for name, old in self.arrays().items()}
        return replace(self, **grown)

    def charge(self, capacity_j: Vector) -> Vector:
        """Return the fraction of charge that is left in each battery."""
        return np.maximum(1 - self.spent_j / capacity_j, 0)

    @property
    def retry_round(self) -> Indices:
        """Return the first round in which each node may relay again, or 0 if it is trusted.

        After three failures a node may not relay for 4 rounds, then for 8, and then for 16.
        """
        doublings = (self.strikes - MAX_FAILURES).clip(0, _MOST_DOUBLINGS)
        pause = _FIRST_PAUSE_ROUNDS * 2**doublings
        return np.where(self.strikes >= MAX_FAILURES, self.struck_round + pause + 1, 0)

    def barred(self, round_: int) -> Mask:
        """Mark the nodes that may not relay in this round. They still take part themselves."""
        return round_ < self.retry_round


def jain_index(shares: Vector) -> float:
    """Return Jain's fairness index, which is 1 if all shares are equal and 1/n if one has
    everything.

    It is NaN if nobody has any.
    """
    squares = float(np.square(shares).sum())
    return float(shares.sum()) ** 2 / (len(shares) * squares) if squares else float("nan")
