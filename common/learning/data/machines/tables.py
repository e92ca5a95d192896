"""A machine's recordings: cut each into windows, and hold out its end."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from common.arrays import Mask
from common.errors import InputError
from common.learning.data.machines.machine import fewest_summed, size_key
from common.learning.data.recordings import Recording
from common.learning.data.samples import FEW_CLASSES, Samples, digest, joined, no_labels
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION
from common.protocol.profile import Moments, Profile
from common.settings import Data, Settings
from common.settings.agreement import Agreement, Form, Label, Member
from common.tables.column import places_of

MAX_WINDOW_BYTES = 2_000_000_000
OPEN_END = " characters"
"""After a file's key in `Member.sizes`, if its last line had no end."""


@dataclass(frozen=True)
class TableMachine:
    name: str
    sensors: Sequence[str]
    recordings: Mapping[str, Recording]
    """By file name. Each has rows."""
    settings: Settings

    def profile(self) -> Profile:
        data, fewest = self.settings.data, fewest_summed(self.settings)
        seen = self.training_rows()
        is_named = seen.labels.dtype.kind == "U"
        form = Form(
            kind="tables",
            shape=(len(self.sensors), data.window),
            target="names" if is_named else "numbers",
            columns=tuple(self.sensors),
        )
        return Profile(
            member=self._member(),
            form=form,
            values=self._possible_classes(is_named),
            columns=tuple(Moments.of(column, fewest) for column in seen.inputs.T),
            target=None if is_named else Moments.of(seen.labels, fewest),
            ignored=tuple(sorted({n for each in self.recordings.values() for n in each.ignored})),
        )

    def samples(self, agreement: Agreement) -> tuple[Samples, Samples]:
        train, test = [], []
        for recording, rows in zip(self.recordings.values(), self.scaled(agreement), strict=True):
            labelled = self._labelled(recording)
            if agreement.task == CLASSIFICATION.name:
                labelled = np.isin(recording.target, agreement.classes)
            cut, window = self._cut(recording), self.settings.data.window
            train.append(_windows(rows[:cut], labelled[:cut], window))
            test.append(_windows(rows[cut:], labelled[cut:], window))
        return joined(train), joined(test)

    def training_rows(self) -> Samples:
        each = self.recordings.values()
        return joined([Samples(one.readings, one.target)[: self._cut(one)] for one in each])

    def scaled(self, agreement: Agreement) -> Iterator[Samples]:
        """Each recording's rows, with the columns in the agreed order."""
        order = [places_of(name, self.sensors)[0] for name in agreement.form.columns]
        for recording in self.recordings.values():
            readings = (recording.readings.take(order, axis=1) - agreement.mean) / agreement.std
            labels = no_labels(len(readings))
            if agreement.task == CLASSIFICATION.name:
                labels = np.searchsorted(agreement.classes, recording.target)
            elif agreement.task == REGRESSION.name:
                labels = (recording.target - agreement.target_mean) / agreement.target_std
                labels = labels.astype(np.float32)
            yield Samples(readings.astype(np.float32), labels)

    def _cut(self, recording: Recording) -> int:
        rows = len(recording.target)
        return rows - math.ceil(self.settings.data.test_fraction * rows - 1e-9)

    def _labelled(self, recording: Recording) -> Mask:
        return _is_given(recording.target) | (self.settings.train.task == RECONSTRUCTION.name)

    def _member(self) -> Member:
        window, by_name = self.settings.data.window, np.argsort(self.sensors)
        train = test = left_out = 0
        content = [np.sort(self.sensors)]
        for recording in self.recordings.values():
            readings, labelled, cut = (
                recording.readings,
                self._labelled(recording),
                self._cut(recording),
            )
            before = _whole_windows(readings[:cut], labelled[:cut], window)
            after = _whole_windows(readings[cut:], labelled[cut:], window)
            train += int(before.sum())
            test += int(after.sum())
            left_out += int((~before).sum() + (~after).sum())
            content += [readings[:, by_name], recording.target]
        sizes = {}
        for name, recording in self.recordings.items():
            sizes[size_key(name)] = recording.size.rows or 0
            if recording.size.characters:
                sizes[size_key(name) + OPEN_END] = recording.size.characters
        return Member(self.name, train, test, left_out, sizes, digest(content))

    def _possible_classes(self, is_named: bool) -> tuple[Label, ...] | None:
        """A node keeps its target's values to itself unless they may be classes."""
        data, task = self.settings.data, self.settings.train.task
        target = np.concatenate([each.target for each in self.recordings.values()])
        values = np.unique(target[_is_given(target)])
        are_classes = is_named or task == CLASSIFICATION.name
        are_few = len(values) <= FEW_CLASSES
        if not data.on_nodes:
            return tuple(values.tolist()) if are_classes or are_few else None
        if task not in ("auto", CLASSIFICATION.name):
            return None
        if not len(values):
            raise InputError(f"it has no value of data.target={data.target}")
        if are_classes and not are_few and 2 * len(values) > len(target):
            raise InputError(f"most rows differ in data.target={data.target}, so it has no classes")
        return (
            tuple(values.tolist()) if are_classes or (are_few and not (values % 1).any()) else None
        )


def without_half_a_class(recording: Recording) -> Recording:
    """A logger may be in mid-line, and the "ho" of "hot" must not become a class."""
    target = recording.target
    if recording.size.characters and target.dtype.kind == "U":
        others = set(target[:-1].tolist())
        if target[-1] not in others and any(name.startswith(target[-1]) for name in others):
            return replace(recording, target=np.append(target[:-1], ""))
    return recording


def check_window_size(recordings: Sequence[Recording], data: Data) -> None:
    size = sum(4 * each.readings.size * data.window for each in recordings)
    if size > MAX_WINDOW_BYTES:
        raise InputError(
            f"data.window={data.window}: the windows take {size / 1e9:.1f} GB, "
            f"over the limit of {MAX_WINDOW_BYTES // 10**9} GB"
        )


def _is_given(target: NDArray[Any]) -> Mask:
    return target != "" if target.dtype.kind == "U" else ~np.isnan(target)


def _whole_windows(readings: NDArray[Any], labelled: Mask, window: int) -> Mask:
    """For each window: whether it has every reading, and a label in its last row."""
    if len(readings) < window:
        return np.zeros(0, bool)
    complete = sliding_window_view(~np.isnan(readings).any(axis=1), window).all(axis=1)
    return complete & labelled[window - 1 :]


def _windows(rows: Samples, labelled: Mask, window: int) -> Samples:
    """Shape (windows, sensors, rows), labelled by their last row."""
    if len(rows) < window:
        return Samples(np.zeros((0, rows.inputs.shape[1], window), np.float32), rows.labels[:0])
    windows = Samples(sliding_window_view(rows.inputs, window, axis=0), rows.labels[window - 1 :])
    whole = _whole_windows(rows.inputs, labelled, window)
    return windows if whole.all() else windows[whole]
