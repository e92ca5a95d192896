"""Define the machine whose samples are windows of its recordings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.arrays import Mask, Matrix
from common.data.preprocessor import Preprocessor, cut_windows, hashed, level_of
from common.data.recordings import Recording
from common.data.samples import FEW_CLASSES, Samples, digest, joined
from common.data.scaling_file import preprocessor_of
from common.data.sources.machine import FEWEST_SUMMED, counts_of
from common.errors import InputError
from common.learning.task import CLASSIFICATION, RECONSTRUCTION
from common.protocol.profile import Profile, RunningStats
from common.settings import Data, Settings
from common.state.members import Member, Scale
from common.state.schema import DataSchema, Label, SampleSpec
from common.tables.column import by_heading, places_of

OPEN_END = " characters"
"""This follows a file's key in `Member.sizes` if the file's last line had no end."""


@dataclass(frozen=True)
class TableMachine:
    """Holds one machine's recordings, each of which has rows, and cuts them into windows."""

    name: str
    recordings: Sequence[Recording]
    settings: Settings
    notes: tuple[str, ...] = ()

    @cached_property
    def sensors(self) -> list[str]:
        """Return the columns that hold numbers in any of its files."""
        found = list(self.recordings[0].numbers)
        for recording in self.recordings[1:]:
            found += [name for name in recording.numbers if not places_of(name, found)]
        return found

    def profile(self) -> Profile:
        seen, is_named = self.training_rows(), self.recordings[0].has_names
        spec = SampleSpec(
            kind="tables",
            shape=(len(self.sensors), self.settings.data.window),
            target="names" if is_named else "numbers",
            columns=tuple(self.sensors),
            units=tuple(map(self._unit, self.sensors)),
        )
        member, train, test = self._member_and_labels()
        values = self._possible_classes(is_named)
        return Profile(
            member=member,
            form=spec,
            values=values,
            train_counts=counts_of(train, values),
            test_counts=counts_of(test, values),
            columns=tuple(RunningStats.of(column, self._fewest) for column in seen.inputs.T),
            categories=self._categories(),
            target=None if is_named else RunningStats.of(seen.labels, self._fewest),
            ignored=tuple(sorted({n for each in self.recordings for n in each.facts.ignored})),
            clock=self.recordings[0].facts.clock,
            notes=self.notes,
        )

    def digest(self) -> str:
        content = [np.array(sorted(self.sensors))]
        for each in self.recordings:
            content += [each.readings(sorted(self.sensors)), each.target, each.segment_id]
            content += [np.array(cells.tolist()) for _, cells in sorted(each.categories.items())]
        return digest(content)

    def samples(self, schema: DataSchema) -> tuple[Samples, Samples]:
        preprocessor = self.preprocessor(schema)
        preprocessor.check_size(sum(map(len, self.recordings)))

        def usable(rows: Recording) -> Samples:
            targets = preprocessor.targets(rows)
            is_labelled = targets >= 0 if schema.classes else self._is_labelled(rows)
            windows = preprocessor.windows(rows, is_labelled)
            found = Samples(windows.inputs, targets[preprocessor.window - 1 :])
            return found if windows.is_usable.all() else found[windows.is_usable]

        train, test = self._split
        return joined(list(map(usable, train))), joined(list(map(usable, test)))

    def preprocessor(self, schema: DataSchema) -> Preprocessor:
        """Return the run's preprocessor, with this machine's own scaling if it has one."""
        fleet = preprocessor_of(schema, self.settings.data)
        return fleet.scaled_by(self._scale.mean, self._scale.std)

    def training_rows(self) -> Samples:
        """Return the readings and the target of the training rows, unscaled."""
        return joined([Samples(own.readings(self.sensors), own.target) for own in self._split[0]])

    @property
    def _fewest(self) -> int:
        return FEWEST_SUMMED if self.settings.data.on_nodes else 1

    @cached_property
    def _split(self) -> tuple[list[Recording], list[Recording]]:
        """Return each recording's rows to train on, and its rows to test on."""
        data, train, test = self.settings.data, [], []
        for rows in self.recordings:
            if self.name in data.test_machines:
                end, start = 0, held_out_count(rows, data) if data.scaling == "machine" else 0
            else:
                end = start = len(rows) - (0 if data.test_machines else held_out_count(rows, data))
            train.append(rows[:end])
            test.append(rows[start:])
        return train, test

    @cached_property
    def _scale(self) -> Scale:
        """Return the machine's own scaling, which is empty under `data.scaling=fleet`."""
        data = self.settings.data
        if data.scaling == "fleet":
            return Scale()
        if data.test_machines:  # all are scaled by their start, so that they look alike
            return scale_by_start(self.recordings, self.sensors, data, self._fewest)
        return _scale_of(self.training_rows().inputs, self.sensors, self._fewest)

    def _unit(self, column: str) -> str:
        units = sorted({by_heading(r.facts.units, column, "") for r in self.recordings} - {""})
        if units[1:]:
            raise InputError(f"{self.name}: its files give {column} in {units[0]} and {units[1]}")
        return units[0] if units else ""

    def _categories(self) -> dict[str, tuple[str, ...]]:
        """Return the levels in the training rows, for each category that all its files have."""
        found, is_hashed = {}, self.settings.data.on_nodes
        for name in self.recordings[0].categories:
            columns = [by_heading(each.categories, name) for each in self._split[0]]
            if all(cells is not None for cells in columns):
                texts = {text for cells in columns for text in cells.tolist()} - {""}
                found[name] = tuple(sorted({level_of(text, is_hashed) for text in texts}))
        return found

    def _is_labelled(self, recording: Recording) -> Mask:
        return _is_given(recording.target) | (self.settings.train.task == RECONSTRUCTION.name)

    def _member_and_labels(self) -> tuple[Member, NDArray[Any], NDArray[Any]]:
        """Count the windows, and return the labels of the training and the held-out ones too."""
        data, window = self.settings.data, self.settings.data.window
        labels: tuple[list[NDArray[Any]], list[NDArray[Any]]] = [], []
        left_out = across_gaps = 0
        for found, part in zip(labels, self._split, strict=True):
            for rows in part:
                readings = rows.readings(self.sensors)
                windows = cut_windows(readings, rows.segment_id, window, self._is_labelled(rows))
                found.append(rows.target[window - 1 :][windows.is_usable])
                left_out += windows.incomplete
                across_gaps += windows.across_gaps
        sizes = {}
        for recording in self.recordings:
            sizes[hashed(recording.file)] = recording.facts.size.rows or 0
            if recording.facts.size.characters:
                sizes[hashed(recording.file) + OPEN_END] = recording.facts.size.characters
        train, test = map(np.concatenate, labels)
        scale = Scale() if data.test_machines else self._scale  # a start is found again in a file
        member = Member(
            self.name, len(train), len(test), left_out, sizes, across_gaps=across_gaps, scale=scale
        )
        return member, train, test

    def _possible_classes(self, is_named: bool) -> tuple[Label, ...] | None:
        """Return the target's distinct values if they may be classes. Others stay on the node."""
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
        may_be = are_classes or (are_few and not (values % 1).any())
        return tuple(values.tolist()) if may_be else None


def held_out_count(recording: Recording, data: Data) -> int:
    """Return how many rows are held out. As many, at the start, scale an unknown machine."""
    return math.ceil(data.test_fraction * len(recording) - 1e-9)


def scale_by_start(
    recordings: Sequence[Recording], columns: Sequence[str], data: Data, fewest: int = 1
) -> Scale:
    """Return the scaling that the first rows of a machine's recordings give."""
    starts = [each[: held_out_count(each, data)].readings(columns) for each in recordings]
    return _scale_of(np.concatenate(starts), columns, fewest)


def _scale_of(readings: Matrix, columns: Sequence[str], fewest: int) -> Scale:
    stats = {n: RunningStats.of(own, fewest) for n, own in zip(columns, readings.T, strict=True)}
    return Scale(
        mean={name: own.mean for name, own in stats.items() if own.count},
        std={name: own.std for name, own in stats.items() if own.varies},
    )


def _is_given(target: NDArray[Any]) -> Mask:
    return target != "" if target.dtype.kind == "U" else ~np.isnan(target)
