"""A machine whose samples are arrays already: images, or what the user's function gives."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from common.data.samples import FEW_CLASSES, Samples, digest, is_one_hot, no_labels
from common.data.sources.machine import counts_of, fewest_summed
from common.learning.task import CLASSIFICATION, REGRESSION
from common.protocol.profile import Moments, Profile
from common.settings import Settings
from common.state.members import Member
from common.state.schema import DataSchema, SampleSpec

_SUMMED_VALUES = 1_000_000


@dataclass(frozen=True)
class ArrayMachine:
    name: str
    kind: Literal["images", "arrays"]
    train: Samples
    test: Samples
    sizes: dict[str, int]
    settings: Settings

    def profile(self) -> Profile:
        train, test = self.train, self.test
        content = digest([train.inputs, train.labels, test.inputs, test.labels])
        labels = np.concatenate([train.labels, test.labels])
        form = self._form(labels)
        values = None
        if form.target != "none" and self.settings.train.task in ("auto", CLASSIFICATION.name):
            distinct = np.unique(self._class_of(labels)) if form.target != "numbers" else labels
            values = self._possible_classes(form, np.unique(distinct))
        member = Member(self.name, len(train), len(test), 0, self.sizes, content)
        return Profile(
            member,
            form,
            values,
            train_counts=counts_of(self._class_of(train.labels), values),
            test_counts=counts_of(self._class_of(test.labels), values),
            target=self._target_moments(form),
        )

    def samples(self, agreement: DataSchema) -> tuple[Samples, Samples]:
        return self._as_agreed(self.train, agreement), self._as_agreed(self.test, agreement)

    def _form(self, labels: NDArray[Any]) -> SampleSpec:
        inputs, shape = self.train.inputs, labels.shape[1:]
        target: Any = "numbers"
        if 0 in shape:
            target = "none"
        elif labels.dtype.kind in "US":
            target = "names"
        elif labels.dtype.kind in "biu" or is_one_hot(labels):
            target = "integers"
        if self.settings.train.task == "auto" or self.settings.train.task == CLASSIFICATION.name:
            shape = () if is_one_hot(labels) else shape
        return SampleSpec(
            self.kind, inputs.shape[1:], target, shape, (), inputs.dtype.name, self.train.from_pil
        )

    def _possible_classes(self, form: SampleSpec, values: NDArray[Any]) -> tuple[Any, ...] | None:
        if form.target == "names":
            return tuple(values.astype(str).tolist())
        if np.prod(form.target_shape) != 1 or np.iscomplexobj(values) or (values % 1).any():
            return None
        is_asked = self.settings.train.task == CLASSIFICATION.name
        if form.target == "integers" or is_asked or len(values) <= FEW_CLASSES:
            return tuple(values.astype(float).tolist())
        return None

    def _target_moments(self, form: SampleSpec) -> Moments | None:
        """They tell the ES how large an untrained model's loss is, and the trivial answer."""
        task = self.settings.train.task
        if form.target == "numbers" or (form.target == "integers" and task == REGRESSION.name):
            values = self.train.labels
        elif form.target == "none" or task == "reconstruction":
            values = self.train.inputs[: _SUMMED_VALUES // int(np.prod(form.shape)) + 3]
            values = values / 255 if form.dtype == "uint8" else values
        else:
            return None
        fewest = fewest_summed(self.settings)
        return Moments.of(values.real.ravel()[:_SUMMED_VALUES]) if len(values) >= fewest else None

    @staticmethod
    def _class_of(labels: NDArray[Any]) -> NDArray[Any]:
        if is_one_hot(labels):
            return labels.argmax(axis=1)
        return labels.ravel().astype(str) if labels.dtype.kind == "S" else labels.ravel()

    def _as_agreed(self, part: Samples, agreement: DataSchema) -> Samples:
        labels = part.labels
        if agreement.task == CLASSIFICATION.name:
            found = self._class_of(labels)
            labels = np.searchsorted(agreement.classes, found)
            return Samples(part.inputs, labels, part.from_pil)[np.isin(found, agreement.classes)]
        if agreement.task == REGRESSION.name:
            labels = labels.astype(np.float32)
        elif labels.shape != part.inputs.shape:  # else they are clean copies of the inputs
            labels = no_labels(len(part))
        return Samples(part.inputs, labels, part.from_pil)
