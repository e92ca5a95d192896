"""Keep each node's account with the ES."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Indices, Mask, Vector
from server.round.trust import Trust


@dataclass(frozen=True)
class Ledger:
    spent_j: Vector
    last_round: Indices
    """This is the last round whose global model holds the node's update, or 0 for none."""
    loss: Vector
    """This is the training loss that came with the node's last update, or NaN."""
    has_model: Mask
    """This marks the nodes that heard the last round's broadcast."""
    trust: Trust
    scheduler_state: bytes = b""

    @classmethod
    def opened(cls, nodes: int) -> "Ledger":
        return cls(
            spent_j=np.zeros(nodes),
            last_round=np.zeros(nodes, np.intp),
            loss=np.full(nodes, np.nan),
            has_model=np.zeros(nodes, bool),
            trust=Trust.whole(nodes),
        )

    def charge(self, capacity_j: Vector) -> Vector:
        """Return the fraction of charge that is left in each battery."""
        return np.maximum(1 - self.spent_j / capacity_j, 0)

    def after(
        self, round_: int, spent_j: Vector, served: Mapping[int, float], has_model: Mask
    ) -> "Ledger":
        """Return the ledger after a round.

        `served` has the training loss of each node whose update reached the ES.
        """
        last_round, loss = self.last_round.copy(), self.loss.copy()
        last_round[list(served)] = round_
        loss[list(served)] = list(served.values())
        spent_j = self.spent_j + spent_j
        return replace(self, spent_j=spent_j, last_round=last_round, loss=loss, has_model=has_model)

    def grown_to(self, nodes: int) -> "Ledger":
        """Return the ledger with new accounts for the nodes that have joined."""
        new = Ledger.opened(nodes - len(self.spent_j))
        return Ledger(
            np.append(self.spent_j, new.spent_j),
            np.append(self.last_round, new.last_round),
            np.append(self.loss, new.loss),
            np.append(self.has_model, new.has_model),
            self.trust.grown_to(nodes),
            self.scheduler_state,
        )


def jain_index(shares: Vector) -> float:
    """Return Jain's fairness index, which is 1 if all shares are equal and 1/n if one has
    everything.

    It is NaN if nobody has any.
    """
    squares = float(np.square(shares).sum())
    return float(shares.sum()) ** 2 / (len(shares) * squares) if squares else float("nan")
