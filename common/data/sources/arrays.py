"""Define the machine whose samples are arrays: images, or what the user's function gives."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from common.data.samples import FEW_CLASSES, Samples, as_list, digest, is_one_hot, joined, no_labels
from common.data.sources.machine import FEWEST_SUMMED, counts_of, warn_of_many_classes
from common.errors import log
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION
from common.protocol.profile import Profile, RunningStats
from common.state.members import Member
from common.state.schema import DataSchema, SampleSpec

_SUMMED_VALUES = 1_000_000


@dataclass(frozen=True)
class ArrayMachine:
    """Holds samples with their labels as given, and encodes the labels for a schema."""

    name: str
    kind: Literal["images", "arrays"]
    train: Samples | list[Samples]
    """A list, if the user's function has split its training set among the nodes."""
    test: Samples
    task: str
    """This is the value of `train.task`."""
    sizes: dict[str, int] = field(default_factory=dict)

    @property
    def parts(self) -> list[Samples]:
        return [*as_list(self.train), self.test]

    @cached_property
    def labels(self) -> NDArray[Any]:
        """Return the labels of all parts, with the test set's last."""
        return np.concatenate([part.labels for part in self.parts])

    def profile(self) -> Profile:
        spec, trained = self._spec(), len(self.labels) - len(self.test)
        found = _flat(self.labels)
        values = self._possible_classes(spec, found)
        return Profile(
            Member(self.name, trained, len(self.test), sizes=self.sizes),
            spec,
            values,
            train_counts=counts_of(found[:trained], values),
            test_counts=counts_of(found[trained:], values),
            target=self._target_stats(spec, self.labels[:trained]),
        )

    def digest(self) -> str:
        return digest(array for part in self.parts for array in (part.inputs, part.labels))

    def samples(self, schema: DataSchema) -> tuple[Samples, Samples]:
        *train, test = self.encoded(schema)
        return joined(train), test

    def encoded(self, schema: DataSchema) -> list[Samples]:
        """Return each part with the task's labels, less the samples of an unknown class."""
        labels, input_shape = self.labels, self.test.inputs.shape[1:]
        if schema.task == CLASSIFICATION.name:
            found = _flat(labels)
            known = np.isin(found, schema.classes)
            labels = np.where(known, np.searchsorted(schema.classes, found), -1)
        elif schema.task == REGRESSION.name:
            labels = labels.astype(np.float32)
        elif input_shape and labels.shape[1:] == input_shape:
            pass  # a clean copy of the input is its target
        elif labels.size == len(labels) and labels.dtype.kind in "biuUS":  # for data.split
            labels = np.unique(labels.ravel(), return_inverse=True)[1]
        else:
            labels = no_labels(len(labels))
        by_part = np.split(labels, np.cumsum(list(map(len, self.parts)))[:-1])
        parts = [replace(part, labels=own) for part, own in zip(self.parts, by_part, strict=True)]
        if schema.classes and labels.min() < 0:
            return [part[part.labels >= 0] for part in parts]
        return parts

    def warn_of_guess(self, task: str) -> None:
        """Warn if `train.task=auto` could as well have taken the labels for another task."""
        labels, kind = self.labels, self.labels.dtype.kind
        if kind in "iu" and labels.size == len(labels):
            warn_of_many_classes(len(np.unique(labels)))
        if kind == "f" and labels.size and not (is_one_hot(labels) or (labels % 1).any()):
            log.warning("The labels are whole floats, taken as %s. Set train.task to decide.", task)

    def _spec(self) -> SampleSpec:
        first, labels = self.parts[0], self.labels
        inputs, shape = first.inputs, labels.shape[1:]
        target: Any = "numbers"
        if 0 in shape:
            target = "none"
        elif labels.dtype.kind in "US":
            target = "names"
        elif labels.dtype.kind in "biu" or is_one_hot(labels):
            target = "integers"
        if self.task in ("auto", CLASSIFICATION.name) and is_one_hot(labels):
            shape = ()
        return SampleSpec(
            self.kind, inputs.shape[1:], target, shape, (), inputs.dtype.name, first.from_pil
        )

    def _possible_classes(self, spec: SampleSpec, found: NDArray[Any]) -> tuple[Any, ...] | None:
        """Return the distinct labels if they may be classes. Others stay on the machine."""
        if self.task not in ("auto", CLASSIFICATION.name) or math.prod(spec.target_shape) != 1:
            return None
        values = np.unique(found)
        if spec.target == "names":
            return tuple(values.tolist())
        may_be = spec.target == "integers" or self.task != "auto" or len(values) <= FEW_CLASSES
        return tuple(values.astype(float).tolist()) if may_be and not (values % 1).any() else None

    def _target_stats(self, spec: SampleSpec, labels: NDArray[Any]) -> RunningStats | None:
        """Sum the targets, which tells the ES the trivial answer and an untrained model's loss."""
        if spec.target == "numbers" or (spec.target == "integers" and self.task == REGRESSION.name):
            values = labels
        elif spec.target == "none" or self.task == RECONSTRUCTION.name:
            values = self.parts[0].inputs[: _SUMMED_VALUES // max(math.prod(spec.shape), 1) + 3]
            values = values / 255 if spec.dtype == "uint8" else values
        else:
            return None
        if len(values) < FEWEST_SUMMED:
            return None
        return RunningStats.of(values.real.ravel()[:_SUMMED_VALUES])


class NumberedMachine(ArrayMachine):
    """Holds images whose labels are class numbers already, and so need no encoding."""

    def encoded(self, schema: DataSchema) -> list[Samples]:
        return self.parts


def _flat(labels: NDArray[Any]) -> NDArray[Any]:
    """Return the labels in one dimension, with one-hot rows as numbers and bytes as text."""
    if is_one_hot(labels):
        return labels.argmax(axis=1)
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    return labels.ravel()
