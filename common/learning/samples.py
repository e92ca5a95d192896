"""Labelled samples held in memory."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True)
class Samples:
    inputs: NDArray[Any]
    """Shape (samples, ...). uint8 stands for pixels, which models see divided by 255."""
    labels: NDArray[Any]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Any) -> "Samples":
        return Samples(self.inputs[index], self.labels[index])
