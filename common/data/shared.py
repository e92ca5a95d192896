"""`data.name=tables` where every process has all files. The machines agree as they do on nodes."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from common.compat import format2_tables
from common.data import merging, messages
from common.data.dummy import dummy_dataset
from common.data.recordings import Recording
from common.data.recordings.folder import by_machine, read_recordings
from common.data.recordings.names import find_recordings
from common.data.recordings.windows import check_window_size
from common.data.samples import Dataset, Samples, digest, joined
from common.data.sources.tables import TableMachine
from common.errors import InputError
from common.learning.task import REGRESSION
from common.state.manifest import Manifest
from common.state.schema import DataSchema
from common.wording import name_hint


def check_names(owners: Collection[str], names: Sequence[str], source: str) -> None:
    for name in owners:
        if name not in names:
            hint = name_hint(name, [other for other in names if other not in owners] or names)
            raise InputError(f"{source} {name!r}, but the floor has no such machine; {hint}")


def machine_names(manifest: Manifest) -> tuple[str, ...]:
    if not manifest.rules.reads_exports:
        return tuple(format2_tables.find_files(manifest.settings.data))
    return tuple(_recordings(manifest))


def _recordings(manifest: Manifest) -> dict[str, list[Recording]]:
    """By machine."""
    settings = manifest.settings
    data, folder = settings.data, str(settings.data.folder)
    if not manifest.rules.reads_exports:
        return format2_tables.read_files(data, settings.file_encoding)
    reading = read_recordings(Path(folder), find_recordings(folder), settings)
    if not reading.recordings:
        raise InputError(f"data.folder={folder}: no file has any rows")
    messages.say_notes(reading.notes)
    return by_machine(reading.recordings, data)


def read_windows(manifest: Manifest) -> Dataset:
    data = manifest.settings.data
    machines = [
        TableMachine(name, own, manifest.settings) for name, own in _recordings(manifest).items()
    ]
    profiles = [machine.profile() for machine in machines]
    agreement, members = merging.agree(profiles, manifest)
    for member in members:
        if member.problem:
            raise InputError(f"data.folder={data.folder}, {member.name}: {member.problem}")
    rows = sum(len(recording) for machine in machines for recording in machine.recordings)
    check_window_size(rows, agreement.form.shape[0], data)
    if not manifest.rules.reads_exports:
        agreement = _with_pooled_moments(agreement, machines)
    messages.say_what_was_agreed(agreement, members, profiles, data)

    parts = {machine.name: machine.samples(agreement) for machine in machines}
    test = joined([held_out for _, held_out in parts.values()])
    scaled = (rows for machine in machines for rows in machine.scaled(agreement))
    content = [array for rows in scaled for array in (rows.inputs, rows.labels)]
    content += [r.stretch for machine in machines for r in machine.recordings if r.stretch.any()]

    def shard(_: int, name: str) -> Samples:
        return parts[name][0] if name in parts else test[:0]  # a machine may have no recording

    ends = np.cumsum([len(held_out) for _, held_out in parts.values()])
    own_tests = dict(zip(parts, map(slice, [0, *ends], ends), strict=False))
    return replace(
        dummy_dataset(agreement, members, data),
        test=test,
        shard=shard,
        digest=digest(content),
        own_tests={} if data.test_machines else own_tests,
    )


def _with_pooled_moments(agreement: DataSchema, machines: Sequence[TableMachine]) -> DataSchema:
    def moments(values: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
        given = np.ma.masked_invalid(values)
        mean, std = given.mean(axis=0).filled(0), given.std(axis=0).filled(0)
        return tuple(mean), tuple(np.where(std > 1e-9 * np.abs(mean), std, 1))

    rows = joined([machine.training_rows() for machine in machines])
    if agreement.task == REGRESSION.name:
        (target_mean,), (target_std,) = moments(rows.labels[:, None])
        agreement = replace(agreement, target_mean=target_mean, target_std=target_std)
    mean, std = moments(rows.inputs)
    return replace(agreement, mean=mean, std=std)
