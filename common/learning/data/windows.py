"""`data.name=tables` where every process has all files. The machines agree as they do on nodes."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from common.errors import InputError
from common.learning.data.machines import agreeing
from common.learning.data.machines.tables import TableMachine, check_window_size
from common.learning.data.recordings import Size, find_recordings, read_recordings
from common.learning.data.samples import Dataset, Samples, digest, joined
from common.learning.task import REGRESSION, TASKS
from common.settings import Settings
from common.settings.agreement import Agreement
from common.wording import name_hint


def check_names(owners: Collection[str], names: Sequence[str], source: str) -> None:
    for name in owners:
        if name not in names:
            hint = name_hint(name, [other for other in names if other not in owners] or names)
            raise InputError(f"{source} {name!r}, but the floor has no such machine; {hint}")


def read_windows(settings: Settings) -> Dataset:
    data, files = settings.data, find_recordings(str(settings.data.folder))
    whole = dict.fromkeys(files.values(), Size())
    sensors, found = read_recordings(whole, data, settings.file_encoding)
    check_window_size(found, data)
    machines = [
        TableMachine(name, sensors, {name: recording}, settings)
        for name, recording in zip(files, found, strict=True)
        if len(recording.target)
    ]
    if not machines:
        raise InputError(f"data.folder={data.folder}: no file has any rows")
    ignored = frozenset().union(*(recording.ignored for recording in found))
    profiles = [replace(machine.profile(), ignored=tuple(ignored)) for machine in machines]
    agreement = agreeing.agree(profiles, settings)
    if not settings.origin.adds_up_moments:
        agreement = _with_pooled_moments(agreement, machines)
    agreeing.say_what_was_agreed(agreement, data, "recording")

    parts = {machine.name: machine.samples(agreement) for machine in machines}
    test = joined([held_out for _, held_out in parts.values()])
    scaled = [rows for machine in machines for rows in machine.scaled(agreement)]

    def shard(_: int, name: str) -> Samples:
        return parts[name][0] if name in parts else test[:0]  # a machine may have no recording

    return Dataset(
        test=test,
        classes=agreeing.outputs(agreement),
        shard=shard,
        task=TASKS[agreement.task],
        digest=digest(array for rows in scaled for array in (rows.inputs, rows.labels)),
        target_scale=agreeing.target_scale(agreement),
        scaling=agreeing.scaling_rows(agreement, data),
    )


def _with_pooled_moments(agreement: Agreement, machines: Sequence[TableMachine]) -> Agreement:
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
