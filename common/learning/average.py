"""Compute FedAvg as a running sum, which is divided once at the end."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Vector, Weights


@dataclass
class PartialAverage:
    """This is a weighted sum of model changes. Relays and the ES both use it."""

    total: Vector
    weight: float = 0.0

    @classmethod
    def empty(cls, size: int) -> "PartialAverage":
        return cls(np.zeros(size))

    def add(self, change: Weights | Vector, weight: float) -> None:
        self.total += np.multiply(change, weight, dtype=np.float64)
        self.weight += weight

    def mean(self, precision: Any = np.float32) -> Weights | None:
        """Return the weighted mean, or None if nothing with any weight was added."""
        return (self.total / self.weight).astype(precision) if self.weight > 0 else None
