"""Each node's account with the ES."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from common.arrays import Indices, Vector
from common.settings import Battery


@dataclass(frozen=True)
class Ledger:
    spent_j: Vector
    last_round: Indices
    """The last round whose global model holds the node's update; 0 for none."""
    loss: Vector = field(default_factory=lambda: np.zeros(0))
    """The training loss that came with that update, or NaN."""
    scheduler_state: bytes = b""

    def __post_init__(self) -> None:
        if not len(self.loss):
            object.__setattr__(self, "loss", np.full(len(self.spent_j), np.nan))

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
        return replace(self, spent_j=total_j, last_round=last_round)

    def grown_to(self, nodes: int) -> "Ledger":
        """With new accounts for the nodes that have joined."""
        new = Ledger.opened(nodes - len(self.spent_j))
        names = ("spent_j", "last_round", "loss")
        grown: dict[str, Any] = {n: np.append(getattr(self, n), getattr(new, n)) for n in names}
        return replace(self, **grown)

    def told(self, losses: Mapping[int, float], scheduler_state: bytes | None) -> "Ledger":
        loss = self.loss.copy()
        loss[list(losses)] = list(losses.values())
        kept = self.scheduler_state if scheduler_state is None else scheduler_state
        return replace(self, loss=loss, scheduler_state=kept)

    def arrays(self) -> dict[str, Any]:
        """For a checkpoint."""
        return vars(self) | {"scheduler_state": np.frombuffer(self.scheduler_state, np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Ledger":
        """A checkpoint may predate the losses and the scheduler's state."""
        loss, state = (arrays.get(name, np.zeros(0)) for name in ("loss", "scheduler_state"))
        return cls(arrays["spent_j"], arrays["last_round"], loss, state.tobytes())


def jain_index(shares: Vector) -> float:
    """1 when all shares are equal, 1/n when one has everything; NaN when nobody has any."""
    squares = float(np.square(shares).sum())
    return float(shares.sum()) ** 2 / (len(shares) * squares) if squares else float("nan")
