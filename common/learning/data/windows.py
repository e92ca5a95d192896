"""`data.name=tables`: cut each machine's recording into windows, and hold out its end."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from common.errors import InputError, log
from common.files import Row
from common.learning.data.recordings import Recording, find_recordings, read_recordings
from common.learning.data.samples import FEW_CLASSES, Dataset, Samples, digest, no_labels
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS, Task
from common.settings import Data, Settings
from common.wording import counted, listed, name_hint

MAX_WINDOW_BYTES = 2_000_000_000


def check_names(files: Collection[str], names: Sequence[str], data: Data) -> None:
    for name in files:
        if name not in names:
            hint = name_hint(name, [other for other in names if other not in files] or names)
            raise InputError(
                f"data.folder={data.folder} has a recording {name!r}, but the floor has no such "
                f"machine; {hint}"
            )


def read_windows(settings: Settings) -> Dataset:
    data, files = settings.data, find_recordings(str(settings.data.folder))
    sensors, found = read_recordings(list(files.values()), data, settings.file_encoding)
    recordings = {name: each for name, each in zip(files, found, strict=True) if len(each.target)}
    size = sum(4 * each.readings.size * data.window for each in recordings.values())
    if size > MAX_WINDOW_BYTES:
        raise InputError(
            f"data.window={data.window}: the windows take {size / 1e9:.1f} GB, "
            f"over the limit of {MAX_WINDOW_BYTES // 10**9} GB"
        )
    cuts, seen = [], []
    for each in recordings.values():
        cut = len(each.target) - math.ceil(data.test_fraction * len(each.target) - 1e-9)
        cuts.append(cut)
        seen.append(Recording(each.readings[:cut], each.target[:cut]))
    mean, spread = _moments(np.concatenate([part.readings for part in seen]))
    scaling: list[Row] = [
        {"column": name, "mean": m, "std": s}
        for name, m, s in zip(sensors, mean, spread, strict=True)
    ]

    targets = np.concatenate([each.target for each in recordings.values()])
    values = np.unique(targets[_is_given(targets)])
    task, offset, scale = _task(values, settings), 0.0, 1.0
    if task is REGRESSION:
        (offset,), (scale,) = _moments(np.concatenate([part.target for part in seen])[:, None])
        scaling.append({"column": data.target, "mean": offset, "std": scale})
    elif task is CLASSIFICATION:
        scaling += [
            {"column": data.target, "class": n, "value": v} for n, v in enumerate(values.tolist())
        ]

    train, tests, arrays, gaps = {}, [], [], 0
    for (name, recording), cut in zip(recordings.items(), cuts, strict=True):
        readings = ((recording.readings - mean) / spread).astype(np.float32)
        target = recording.target
        labelled = _is_given(recording.target) | (task is RECONSTRUCTION)
        if task is CLASSIFICATION:
            labels = np.searchsorted(values, target)
        elif task is REGRESSION:
            labels = ((target - offset) / scale).astype(np.float32)
        else:
            labels = no_labels(len(target))
        arrays += [readings, labels]
        train[name], lost = _windows(readings[:cut], labels[:cut], labelled[:cut], data.window)
        test, lost_too = _windows(readings[cut:], labels[cut:], labelled[cut:], data.window)
        tests.append(test)
        gaps += lost + lost_too
    test = Samples(
        np.concatenate([t.inputs for t in tests]), np.concatenate([t.labels for t in tests])
    )
    if not len(test) or not any(map(len, train.values())):
        raise InputError(
            f"data.window={data.window}: no whole window without a missing value fits the "
            f"{'training' if len(test) else 'held-out'} part of any recording; "
            f"shorten it, or change data.test_fraction={data.test_fraction:g}"
        )
    if gaps:
        log.warning("Left out %s with a missing value.", counted(gaps, "window"))
    log.info(
        "Understood: %s; %s on windows of %s from %s; %s to train and %s to test.",
        counted(len(files), "recording"),
        f"{task.name} of {data.target}" if task is not RECONSTRUCTION else task.name,
        counted(data.window, "row"),
        listed(sensors, 30),
        f"{sum(map(len, train.values())):,}",
        f"{len(test):,}",
    )
    classes = len(values) if task is CLASSIFICATION else 1

    def shard(_: int, name: str) -> Samples:
        return train.get(name, test[:0])  # a machine may have no recording

    return Dataset(test, classes, shard, task, digest(arrays), float(scale), scaling)


def _is_given(target: NDArray[Any]) -> NDArray[np.bool_]:
    return target != "" if target.dtype.kind == "U" else ~np.isnan(target)


def _moments(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each column's mean and standard deviation; 1 for one that does not vary."""
    given = np.ma.masked_invalid(values)
    mean, spread = given.mean(axis=0).filled(0), given.std(axis=0).filled(0)
    return mean, np.where(spread > 1e-9 * np.abs(mean), spread, 1)


def _task(values: NDArray[Any], settings: Settings) -> Task:
    target, named = settings.data.target, values.dtype.kind == "U"
    are_classes = named or (len(values) <= FEW_CLASSES and not (values % 1).any())
    likely = CLASSIFICATION if are_classes else REGRESSION
    task = TASKS.get(settings.train.task, likely if target else RECONSTRUCTION)
    if task is not RECONSTRUCTION and len(values) < 2:
        raise InputError(
            f"data.target={target} has {counted(len(values), 'value')}: there is nothing to learn"
            if target
            else f"train.task={task.name} needs data.target"
        )
    if task is REGRESSION and named:
        raise InputError(f"data.target={target} holds text such as {str(values[0])!r}, not numbers")
    return task


def _windows(
    readings: NDArray[Any], labels: NDArray[Any], labelled: NDArray[np.bool_], rows: int
) -> tuple[Samples, int]:
    """Shape (windows, sensors, rows), labelled by their last row; and how many had a gap."""
    if len(readings) < rows:
        return Samples(np.zeros((0, readings.shape[1], rows), np.float32), labels[:0]), 0
    windows = Samples(sliding_window_view(readings, rows, axis=0), labels[rows - 1 :])
    whole = sliding_window_view(~np.isnan(readings).any(axis=1), rows).all(axis=1)
    whole &= labelled[rows - 1 :]
    return windows if whole.all() else windows[whole], int((~whole).sum())
