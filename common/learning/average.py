"""FedAvg as a value that can be added to, and is divided once at the end."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Vector, Weights


@dataclass
class PartialAverage:
    """A weighted sum of model changes. Relays and the ES use the same one."""

    total: Vector
    weight: float = 0.0

    @classmethod
    def empty(cls, size: int) -> "PartialAverage":
        return cls(np.zeros(size))

    def add(self, change: Weights | Vector, weight: float) -> None:
        self.total += np.multiply(change, weight, dtype=np.float64)
        self.weight += weight

    def mean(self, precision: Any = np.float32) -> Weights | None:
        """None when nothing with any weight was added."""
        return (self.total / self.weight).astype(precision) if self.weight > 0 else None
