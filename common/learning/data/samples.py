"""Samples held in memory."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Samples:
    inputs: NDArray[Any]
    """Shape (samples, ...). uint8 stands for pixels, which models see divided by 255."""
    labels: NDArray[Any]
    """Class numbers or targets; shape (samples, 0) where there are none."""
    from_pil: bool = False
    """The inputs are as PIL gives them: channels last, or without a channel if grey."""

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Any) -> "Samples":
        return Samples(self.inputs[index], self.labels[index], self.from_pil)


def no_labels(count: int) -> NDArray[Any]:
    return np.zeros((count, 0), np.float32)


def digest(arrays: Iterable[NDArray[Any]]) -> str:
    """Equal only for the same values in the same order and shapes."""
    found = hashlib.sha256()
    for array in arrays:
        found.update(f"{array.dtype.str}{array.shape}".encode())
        found.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return found.hexdigest()
