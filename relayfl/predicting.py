"""Apply a run's columns, scaling, windows and model to a new recording."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.data.dummy import dummy_dataset
from common.data.messages import say_notes
from common.data.recordings import Inputs, Recording, windows
from common.data.recordings.folder import by_machine, read_recordings
from common.data.recordings.names import find_recordings, without_suffix
from common.data.samples import Samples, no_labels
from common.data.scaling_file import read_scaling, shown
from common.errors import InputError, log
from common.files import Row
from common.learning.models.building import build_model
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION
from common.settings import Data
from common.state.members import Scale
from common.state.schema import DataSchema
from common.wording import counted, listed
from server.records.folder import SCALING_FILE, RunFolder


def predict(folder: RunFolder, state: Mapping[str, Any], path: Path) -> list[Row]:
    """A row for each window. `path` is a file, or a folder of them."""
    (agreement, known), settings = _agreement_of(folder), folder.settings
    data = settings.data
    machines = _read(path, folder, agreement)
    manifest = replace(folder.manifest, model_digest=None)  # the state has the frozen weights too
    model = build_model(manifest, dummy_dataset(agreement, (), data))

    rows: list[Row] = []
    incomplete = broken = 0
    for name, recordings in machines.items():
        scale, is_by_start = _scale(name, recordings, path, agreement, known, data)
        for recording in recordings:
            start = windows.start_rows(recording, data) if is_by_start else 0
            inputs = windows.scaled_rows(recording, agreement, scale, data)[start:]
            usable = windows.usable_windows(inputs, recording.stretch[start:], data.window)
            incomplete += usable.incomplete
            broken += usable.across_gaps
            if not usable.mask.any():
                continue
            windows.check_window_size(len(inputs), inputs.shape[1], data)
            own = windows.windows_of(inputs, data.window)[usable.mask]
            labels = no_labels(len(own)) if agreement.task == RECONSTRUCTION.name else own[:, 0, 0]
            answers = model.answers(Samples(own, np.zeros_like(labels)), state)
            stamps = recording.stamps[start + data.window - 1 :][usable.mask].tolist()
            machine = {"machine": name} if recording.machine or path.is_dir() else {}
            key = "time" if recording.facts.clock else "row"
            for stamp, answer in zip(stamps, _told(answers, own, agreement), strict=True):
                rows.append(machine | {key: stamp} | answer)
    if incomplete:
        log.warning("No prediction for %s with a missing value.", counted(incomplete, "window"))
    if broken:
        log.warning("No prediction for %s across a gap in time.", counted(broken, "window"))
    if not rows:
        raise InputError(f"{path} has no whole window of {counted(data.window, 'row')}")
    return rows


def _agreement_of(folder: RunFolder) -> tuple[DataSchema, dict[str, Scale]]:
    settings = folder.settings
    agreement = folder.manifest.schema
    if folder.is_wrapped or (agreement.form.kind if agreement else settings.data.name) != "tables":
        raise InputError(
            f"{folder.path} was not trained on tables, and predict reads only those. "
            "relayfl.load gives its weights"
        )
    if not any(row["participants"] for row in folder.rows("rounds")):
        raise InputError(
            f"{folder.path}: nothing was trained, so there is no model to predict with"
        )
    return read_scaling(folder.path / SCALING_FILE, folder.task.name, settings.data)


def _read(path: Path, folder: RunFolder, agreement: DataSchema) -> dict[str, list[Recording]]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    form, data = agreement.form, folder.settings.data
    inputs = Inputs(form.columns, tuple(agreement.categories))
    reading = read_recordings(
        path, find_recordings(str(path), "FILE"), folder.settings, None, inputs
    )
    say_notes(reading.notes)
    for recording in reading.recordings:
        for name, wanted in zip(form.columns, form.units, strict=True):
            unit = windows.named(recording.facts.units, name)
            if unit and wanted and unit != wanted:
                raise InputError(f"{path} gives {name} in {unit}, and the model takes {wanted}")
        for name, levels in agreement.categories.items():
            texts = set(windows.named(recording.categories, name).tolist()) - {""}
            if new := sorted(text for text in texts if windows.level_of(text, data) not in levels):
                log.warning("%s has %s, which training never saw.", name, listed(map(repr, new)))
    return by_machine(reading.recordings, data, is_fleet=True)  # even a file with one of them


def _scale(
    name: str,
    recordings: Sequence[Recording],
    path: Path,
    agreement: DataSchema,
    known: dict[str, Scale],
    data: Data,
) -> tuple[Scale, bool]:
    """And whether it comes from the recordings' start, which then gets no prediction."""
    if data.scaling == "fleet":
        return Scale(), False
    place = path.absolute() / recordings[0].file if path.is_dir() else path.absolute()
    by_file = [own for own in known if without_suffix(place.as_posix()).endswith(f"/{own}")]
    if by_file and (name not in known or not recordings[0].machine):
        name = max(by_file, key=len)
    if name in known:
        log.info("Scaled as %s was in training.", name)
        return known[name], False
    log.warning(
        "Under data.scaling=machine, a machine without a stored scale is scaled by the first "
        f"{data.test_fraction:.0%} of its rows, which get no prediction."
    )
    columns = agreement.form.columns
    start = [windows.readings_of(r, columns)[: windows.start_rows(r, data)] for r in recordings]
    return windows.scale_of(np.concatenate(start), columns), True


def _told(answers: NDArray[Any], inputs: NDArray[Any], agreement: DataSchema) -> list[Row]:
    if agreement.task == CLASSIFICATION.name:
        return [
            {"prediction": shown(agreement.classes[int(number)]), "probability": probability}
            for number, probability in answers.tolist()
        ]
    if agreement.task == REGRESSION.name:
        values = agreement.target_mean + agreement.target_std * answers[:, 0].astype(float)
        return [{"prediction": value} for value in values.tolist()]
    squares = np.square(answers.astype(float) - inputs.reshape(len(inputs), -1))
    return [{"reconstruction_error": error} for error in np.sqrt(squares.mean(axis=1)).tolist()]
