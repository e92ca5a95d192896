"""A machine's recordings: what it reports of them, and their training and held-out windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.arrays import Mask, Matrix
from common.data.recordings import Recording, windows
from common.data.recordings.windows import class_numbers, hashed, named, start_rows
from common.data.samples import FEW_CLASSES, Samples, digest, joined, no_labels
from common.data.sources.machine import counts_of, fewest_summed
from common.errors import InputError
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION
from common.protocol.profile import Moments, Profile
from common.settings import Settings
from common.state.members import Member, Scale
from common.state.schema import DataSchema, Label, SampleSpec
from common.tables.column import places_of

OPEN_END = " characters"
"""After a file's key in `Member.sizes`, if its last line had no end."""


@dataclass(frozen=True)
class TableMachine:
    name: str
    recordings: Sequence[Recording]
    """Each has rows."""
    settings: Settings
    notes: tuple[str, ...] = ()

    @cached_property
    def sensors(self) -> list[str]:
        """The columns that hold numbers in any of its files."""
        found = list(self.recordings[0].numbers)
        for recording in self.recordings[1:]:
            found += [name for name in recording.numbers if not places_of(name, found)]
        return found

    def profile(self) -> Profile:
        data, fewest = self.settings.data, fewest_summed(self.settings)
        seen, is_named = self.training_rows(), self.recordings[0].has_names
        form = SampleSpec(
            kind="tables",
            shape=(len(self.sensors), data.window),
            target="names" if is_named else "numbers",
            columns=tuple(self.sensors),
            units=tuple(map(self._unit, self.sensors)),
        )
        member, train, test = self._member_and_labels()
        values = self._possible_classes(is_named)
        return Profile(
            member=member,
            form=form,
            values=values,
            train_counts=counts_of(train, values),
            test_counts=counts_of(test, values),
            columns=tuple(Moments.of(column, fewest) for column in seen.inputs.T),
            categories=self._categories(),
            target=None if is_named else Moments.of(seen.labels, fewest),
            ignored=tuple(sorted({n for each in self.recordings for n in each.facts.ignored})),
            clock=self.recordings[0].facts.clock,
            notes=self.notes,
        )

    def samples(self, agreement: DataSchema) -> tuple[Samples, Samples]:
        parts: tuple[list[Samples], list[Samples]] = [], []
        window = self.settings.data.window
        for recording, rows in zip(self.recordings, self.scaled(agreement), strict=True):
            labelled = self._labelled(recording)
            if agreement.task == CLASSIFICATION.name:
                labelled = rows.labels >= 0
            for part, span in zip(parts, self._spans(recording), strict=True):
                inputs = rows.inputs[span]
                stretch = recording.stretch[span]
                usable = windows.usable_windows(inputs, stretch, window, labelled[span]).mask
                own = Samples(windows.windows_of(inputs, window), rows.labels[span][window - 1 :])
                part.append(own if usable.all() else own[usable])
        return joined(parts[0]), joined(parts[1])

    def training_rows(self) -> Samples:
        each = self.recordings
        return joined([Samples(self._readings(r), r.target)[self._spans(r)[0]] for r in each])

    def scaled(self, agreement: DataSchema) -> Iterator[Samples]:
        """Each recording's rows, with the columns in the agreed order."""
        data = self.settings.data
        windows.check_window_size(sum(map(len, self.recordings)), agreement.form.shape[0], data)
        for recording in self.recordings:
            labels = no_labels(len(recording))
            if agreement.task == CLASSIFICATION.name:
                labels = class_numbers(recording.target, agreement.classes)
            elif agreement.task == REGRESSION.name:
                labels = (recording.target - agreement.target_mean) / agreement.target_std
                labels = labels.astype(np.float32)
            yield Samples(windows.scaled_rows(recording, agreement, self._scale, data), labels)

    def _readings(self, recording: Recording) -> Matrix:
        return windows.readings_of(recording, self.sensors)

    def _spans(self, recording: Recording) -> tuple[slice, slice]:
        """The rows to train on, and those to test on."""
        data, rows = self.settings.data, len(recording)
        if self.name in data.test_machines:
            untested = start_rows(recording, data) if data.scaling == "machine" else 0
            return slice(0), slice(untested, rows)
        cut = rows if data.test_machines else rows - start_rows(recording, data)
        return slice(cut), slice(cut, rows)

    @cached_property
    def _scale(self) -> Scale:
        """With machines held out, all are scaled by their start, so that they look alike."""
        data = self.settings.data
        if data.scaling == "fleet":
            return Scale()
        rows = self.training_rows().inputs
        if data.test_machines:
            rows = np.concatenate(
                [self._readings(r)[: start_rows(r, data)] for r in self.recordings]
            )
        return windows.scale_of(rows, self.sensors, fewest_summed(self.settings))

    def _unit(self, column: str) -> str:
        units = sorted({named(each.facts.units, column, "") for each in self.recordings} - {""})
        if units[1:]:
            raise InputError(f"{self.name}: its files give {column} in {units[0]} and {units[1]}")
        return units[0] if units else ""

    def _categories(self) -> dict[str, tuple[str, ...]]:
        """Those that all its files have, with the values of their training rows."""
        found = {}
        for name in self.recordings[0].categories:
            columns = [named(each.categories, name) for each in self.recordings]
            if all(cells is not None for cells in columns):
                pairs = zip(self.recordings, columns, strict=True)
                texts = {text for r, cells in pairs for text in cells[self._spans(r)[0]].tolist()}
                levels = {windows.level_of(text, self.settings.data) for text in texts if text}
                found[name] = tuple(sorted(levels))
        return found

    def _labelled(self, recording: Recording) -> Mask:
        return _is_given(recording.target) | (self.settings.train.task == RECONSTRUCTION.name)

    def _member_and_labels(self) -> tuple[Member, NDArray[Any], NDArray[Any]]:
        """With the labels of its training windows, and of its held-out ones."""
        data, window = self.settings.data, self.settings.data.window
        labels: tuple[list[NDArray[Any]], list[NDArray[Any]]] = [], []
        left_out = across_gaps = 0
        content, sizes = [np.array(sorted(self.sensors))], {}
        for recording in self.recordings:
            readings, labelled = self._readings(recording), self._labelled(recording)
            for part, span in zip(labels, self._spans(recording), strict=True):
                stretch = recording.stretch[span]
                usable = windows.usable_windows(readings[span], stretch, window, labelled[span])
                part.append(recording.target[span][window - 1 :][usable.mask])
                left_out += usable.incomplete
                across_gaps += usable.across_gaps
            content += [readings[:, np.argsort(self.sensors)], recording.target, recording.stretch]
            content += [
                np.array(cells.tolist()) for _, cells in sorted(recording.categories.items())
            ]
            size = recording.facts.size
            sizes[hashed(recording.file)] = size.rows or 0
            if size.characters:
                sizes[hashed(recording.file) + OPEN_END] = size.characters
        train, test = map(np.concatenate, labels)
        member = Member(self.name, len(train), len(test), left_out, sizes, digest(content))
        scale = Scale() if data.test_machines else self._scale  # a start is found again in a file
        return replace(member, across_gaps=across_gaps, scale=scale), train, test

    def _possible_classes(self, is_named: bool) -> tuple[Label, ...] | None:
        """A node keeps its target's values to itself unless they may be classes."""
        data, task = self.settings.data, self.settings.train.task
        target = np.concatenate([each.target for each in self.recordings])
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
    if recording.facts.size.characters and recording.has_names:
        others = set(target[:-1].tolist())
        if target[-1] not in others and any(name.startswith(target[-1]) for name in others):
            return replace(recording, target=np.append(target[:-1], ""))
    return recording


def _is_given(target: NDArray[Any]) -> Mask:
    return target != "" if target.dtype.kind == "U" else ~np.isnan(target)
