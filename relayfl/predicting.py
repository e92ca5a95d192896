"""Apply a run's columns, scaling, windows and model to a new recording."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.data.dataset import dummy_dataset
from common.data.messages import log_notes
from common.data.preprocessor import Preprocessor, display_label, level_of
from common.data.recordings import Inputs, Recording
from common.data.recordings.folder import by_machine, read_recordings
from common.data.recordings.names import find_recordings, without_suffix
from common.data.samples import Samples, no_labels
from common.data.scaling_file import read_preprocessor
from common.data.sources.tables import held_out_count, scale_by_start
from common.errors import InputError, log
from common.files import Row
from common.learning.models.building import build_model
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION
from common.settings import Data, Settings
from common.state.schema import DataSchema, SampleSpec
from common.tables.column import by_heading
from common.wording import counted, listed
from server.records.folder import SCALING_FILE, RunFolder


def predict(folder: RunFolder, state: Mapping[str, Any], path: Path) -> list[Row]:
    """Return a prediction for each window of the file `path`, or of the files in that folder."""
    fleet, data = _stored_preprocessor(folder), folder.settings.data
    machines = _read(path, fleet, folder.settings)
    spec = SampleSpec("tables", (fleet.width, fleet.window), "numbers")
    schema = DataSchema(spec, fleet.task, fleet.classes, train_counts=fleet.class_counts)
    manifest = replace(folder.manifest, model_digest=None)  # the state has the frozen weights too
    model = build_model(manifest, dummy_dataset(schema, fleet))

    rows: list[Row] = []
    incomplete = broken = 0
    for name, recordings in machines.items():
        preprocessor, recordings = _scaled_for(name, recordings, path, fleet, data)
        for recording in recordings:
            windows = preprocessor.windows(recording)
            incomplete += windows.incomplete
            broken += windows.across_gaps
            own = windows.inputs[windows.is_usable]
            if not len(own):
                continue
            labels = no_labels(len(own)) if fleet.task == RECONSTRUCTION.name else own[:, 0, 0]
            answers = model.answers(Samples(own, np.zeros_like(labels)), state)
            stamps = recording.stamps[data.window - 1 :][windows.is_usable].tolist()
            machine = {"machine": name} if recording.machine or path.is_dir() else {}
            key = "time" if recording.facts.clock else "row"
            for stamp, answer in zip(stamps, _predictions(answers, own, fleet), strict=True):
                rows.append(machine | {key: stamp} | answer)
    if incomplete:
        log.warning("No prediction for %s with a missing value.", counted(incomplete, "window"))
    if broken:
        log.warning("No prediction for %s across a gap in time.", counted(broken, "window"))
    if not rows:
        raise InputError(f"{path} has no whole window of {counted(data.window, 'row')}")
    return rows


def _stored_preprocessor(folder: RunFolder) -> Preprocessor:
    schema, data = folder.manifest.schema, folder.settings.data
    if folder.is_wrapped or (schema.form.kind if schema else data.name) != "tables":
        raise InputError(
            f"{folder.path} was not trained on tables, and predict reads only those. "
            "relayfl.load gives its weights"
        )
    if not any(row["participants"] for row in folder.rows("rounds")):
        raise InputError(
            f"{folder.path}: nothing was trained, so there is no model to predict with"
        )
    return read_preprocessor(folder.path / SCALING_FILE, folder.task.name, data)


def _read(path: Path, fleet: Preprocessor, settings: Settings) -> dict[str, list[Recording]]:
    """Read the model's columns, check their units, and return the recordings by machine."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    files = find_recordings(str(path), "FILE")
    inputs = Inputs(fleet.columns, tuple(fleet.categories))
    recordings, notes = read_recordings(path, files, settings, None, inputs)
    log_notes(notes)
    for recording in recordings:
        for name, wanted in zip(fleet.columns, fleet.units, strict=True):
            unit = by_heading(recording.facts.units, name)
            if unit and wanted and unit != wanted:
                raise InputError(f"{path} gives {name} in {unit}, and the model takes {wanted}")
        for name, levels in fleet.categories.items():
            texts = sorted(set(by_heading(recording.categories, name).tolist()) - {""})
            new = [text for text in texts if level_of(text, fleet.hashes_levels) not in levels]
            if new:
                log.warning("%s has %s, which training never saw.", name, listed(map(repr, new)))
    return by_machine(recordings, settings.data, is_fleet=True)  # even a file with one of them


def _scaled_for(
    name: str, recordings: list[Recording], path: Path, fleet: Preprocessor, data: Data
) -> tuple[Preprocessor, list[Recording]]:
    """Return one machine's preprocessor, and its recordings less any rows that gave the scaling."""
    if data.scaling == "fleet":
        return fleet, recordings
    known = fleet.machines
    place = path.absolute() / recordings[0].file if path.is_dir() else path.absolute()
    by_file = [own for own in known if without_suffix(place.as_posix()).endswith(f"/{own}")]
    if by_file and (name not in known or not recordings[0].machine):
        name = max(by_file, key=len)
    if name in known:
        log.info("Scaled as %s was in training.", name)
        return fleet.scaled_by(**known[name]), recordings
    log.warning(
        "Under data.scaling=machine, a machine without a stored scale is scaled by the first "
        f"{data.test_fraction:.0%} of its rows, which get no prediction."
    )
    scale = scale_by_start(recordings, fleet.columns, data)
    rest = [recording[held_out_count(recording, data) :] for recording in recordings]
    return fleet.scaled_by(scale.mean, scale.std), rest


def _predictions(answers: NDArray[Any], inputs: NDArray[Any], fleet: Preprocessor) -> list[Row]:
    """Turn the model's answers into classes, values in the target's unit, or errors."""
    if fleet.task == CLASSIFICATION.name:
        return [
            {"prediction": display_label(fleet.classes[int(number)]), "probability": probability}
            for number, probability in answers.tolist()
        ]
    if fleet.task == REGRESSION.name:
        values = fleet.target_mean + fleet.target_std * answers[:, 0].astype(float)
        return [{"prediction": value} for value in values.tolist()]
    squares = np.square(answers.astype(float) - inputs.reshape(len(inputs), -1))
    return [{"reconstruction_error": error} for error in np.sqrt(squares.mean(axis=1)).tolist()]
