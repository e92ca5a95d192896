"""Define the samples in memory, and the data set that every source gives."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.data.preprocessor import Preprocessor
from common.errors import InputError
from common.learning.task import CLASSIFICATION, Task

FEW_CLASSES = 20
"""Whole numbers with more distinct values than this are taken for a quantity."""
MOST_CLASSES = 100_000


class Unusable(InputError):
    """The samples cannot be used. The message says what was found and what is wanted."""


@contextmanager
def named_errors(source: object) -> Iterator[None]:
    """Begin the message of an `Unusable` with the source of the samples."""
    try:
        yield
    except Unusable as error:
        raise InputError(f"{source}: {error}") from None


@dataclass(frozen=True)
class Samples:
    """Holds inputs and their labels, and can be indexed like an array."""

    inputs: NDArray[Any]
    """The shape is (samples, ...). uint8 stands for pixels, which models see divided by 255."""
    labels: NDArray[Any]
    """These are class numbers or targets. Without any, the shape is (samples, 0)."""
    from_pil: bool = False
    """The inputs are as PIL gives them: channels last, or without a channel if grey."""

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Any) -> "Samples":
        return Samples(self.inputs[index], self.labels[index], self.from_pil)


@dataclass(frozen=True)
class ClassBalance:
    """Holds the names of the classes, and how many samples there are of each."""

    names: tuple[str, ...] = ()
    train: tuple[int, ...] = ()
    test: tuple[int, ...] = ()

    @classmethod
    def of(cls, train: NDArray[Any], test: NDArray[Any], names: Iterable[object]) -> "ClassBalance":
        """Count the class numbers of a training and a test set."""
        texts = tuple(map(str, names))
        counts = (np.bincount(each, minlength=len(texts)).tolist() for each in (train, test))
        return cls(texts, *map(tuple, counts))

    @property
    def lowest(self) -> int:
        """Return the first class that has any sample."""
        return next((n for n, count in enumerate(np.add(self.train, self.test)) if count), 0)

    @property
    def commonest(self) -> int:
        return max(range(len(self.train)), key=self.train.__getitem__, default=0)


@dataclass(frozen=True)
class Dataset:
    """Holds a run's test set, gives each node's samples, and knows what a model needs."""

    test: Samples
    classes: int
    """These are the outputs that a model needs: one for each class, or for each value
    of a target.
    """
    shard: Callable[[int, str], Samples]
    """This returns a node's training samples, given its number and name."""
    task: Task = CLASSIFICATION
    digest: str | None = None
    """This is the hash of all samples, if they come from the user's code or tables."""
    preprocessor: Preprocessor | None = None
    """This is the step from columns to samples, which a user of the trained model needs too."""
    reading_s: float = math.inf
    """This is the time that the user's function took to give the samples, if they come from one."""
    balance: ClassBalance = field(default_factory=ClassBalance)
    mean_target: NDArray[Any] = field(default_factory=lambda: np.zeros(()))
    """This is the mean training target as the model sees it, which is the trivial answer."""
    own_tests: dict[str, Samples] = field(default_factory=dict)
    """This is each machine's part of `test`, if they hold out their own."""


def as_list(train: Samples | list[Samples]) -> list[Samples]:
    return train if isinstance(train, list) else [train]


def joined(parts: Sequence[Samples]) -> Samples:
    """Concatenate several sets of samples."""
    if len(parts) == 1:  # windows may be a view, which a copy would multiply
        return parts[0]
    inputs = np.concatenate([part.inputs for part in parts])
    return Samples(inputs, np.concatenate([part.labels for part in parts]), parts[0].from_pil)


def is_one_hot(labels: NDArray[Any]) -> bool:
    is_table = labels.ndim == 2 and labels.shape[1] > 1 and labels.dtype.kind in "biuf"
    return bool(is_table and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all())


def no_labels(count: int) -> NDArray[Any]:
    return np.zeros((count, 0), np.float32)


def digest(arrays: Iterable[NDArray[Any]]) -> str:
    """Return a hash that is equal only for the same values in the same order and shapes."""
    found = hashlib.sha256()
    for array in arrays:
        found.update(f"{array.dtype.str}{array.shape}".encode())
        found.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return found.hexdigest()
