"""Load data that every process of a run can read.

Each source opens its machines, takes a schema from their profiles, and asks them for samples.
These are the steps that nodes take with data of their own.
"""

import math
import time
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from common.arrays import Indices
from common.caching import cached
from common.compat import format2_tables
from common.data import messages, validation
from common.data.merging import merge_profiles, schema_of_one
from common.data.partition import partition
from common.data.recordings.folder import by_machine, read_recordings
from common.data.recordings.names import find_recordings
from common.data.samples import ClassBalance, Dataset, Samples, Unusable, digest, named_errors
from common.data.scaling_file import preprocessor_of
from common.data.sources import image_folders
from common.data.sources.arrays import ArrayMachine, NumberedMachine
from common.data.sources.machine import dataset_of
from common.data.sources.standard import read_standard
from common.data.sources.tables import TableMachine
from common.errors import InputError, log
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS
from common.settings import Settings
from common.state.manifest import Manifest
from common.user_code.plugins import plugin
from common.wording import name_hint

_WORTH_REPEATING_S = 3
_IMAGES_FOR_A_MEAN = 500
_read_standard_once = lru_cache(maxsize=1)(read_standard)  # the same files serve every seed


def load_shared(manifest: Manifest) -> Dataset:
    """Return the data set. Raises InputError unless it is the one that the run began with."""
    settings = manifest.settings
    chosen = settings.data, settings.seed, settings.network.nodes, settings.train.task
    reading = settings.file_encoding, settings.origin.working_folder, manifest.rules
    data = cached("dataset", (chosen, reading, manifest.validates), lambda: _load(manifest))
    if manifest.data_digest not in (None, data.digest):
        raise _changed(settings)
    return data


def check_repeatable(data: Dataset, manifest: Manifest) -> None:
    """Call the user's function again if that is quick, and refuse it if its data differs."""
    if data.reading_s < _WORTH_REPEATING_S and _load(manifest).digest != data.digest:
        raise _changed(manifest.settings)


def _changed(settings: Settings) -> InputError:
    if not settings.data.function:
        return InputError(f"data.folder={settings.data.folder} is not what this run began with")
    return InputError(
        f"{plugin(settings, 'data.function')} gave different data than when this run began, and "
        "test samples could leak into training. Seed every generator that it makes, as in "
        "default_rng(0); sort what comes from a set or a folder; and leave its files unchanged"
    )


def check_names(owners: Collection[str], names: Sequence[str], source: str) -> None:
    """Raise InputError if the data has an owner that is none of the floor's `names`."""
    for name in owners:
        if name not in names:
            hint = name_hint(name, [other for other in names if other not in owners] or names)
            raise InputError(f"{source} {name!r}, but the floor has no such machine; {hint}")


def table_names(manifest: Manifest) -> tuple[str, ...]:
    """Return the names of the machines that have recordings in `data.folder`."""
    if not manifest.rules.reads_exports:
        return tuple(format2_tables.find_files(manifest.settings.data))
    return tuple(machine.name for machine in _table_machines(manifest))


def _table_machines(manifest: Manifest) -> list[TableMachine]:
    settings, folder = manifest.settings, str(manifest.settings.data.folder)
    if not manifest.rules.reads_exports:
        return format2_tables.read_machines(settings)
    recordings, notes = read_recordings(Path(folder), find_recordings(folder), settings)
    if not recordings:
        raise InputError(f"data.folder={folder}: no file has any rows")
    messages.log_notes(notes)
    owned = by_machine(recordings, settings.data)
    return [TableMachine(name, own, settings) for name, own in owned.items()]


def _load(manifest: Manifest) -> Dataset:
    settings = manifest.settings
    if settings.data.function:
        return _from_function(manifest)
    if settings.data.name == "tables":
        return _from_tables(manifest)
    if settings.data.name == "folders":
        return _from_folders(manifest)
    train, test = _read_standard_once(settings.data)
    return _dealt(NumberedMachine("all", "images", train, test, settings.train.task), manifest)


def _from_tables(manifest: Manifest) -> Dataset:
    data, machines = manifest.settings.data, _table_machines(manifest)
    profiles = [machine.profile() for machine in machines]
    schema, members = merge_profiles(profiles, manifest.settings)
    for member in members:
        if member.problem:
            raise InputError(f"data.folder={data.folder}, {member.name}: {member.problem}")
    if not manifest.rules.reads_exports:
        schema = format2_tables.downgraded_schema(schema, machines, profiles)
    preprocessor = preprocessor_of(schema, data, members)
    recordings = [recording for machine in machines for recording in machine.recordings]
    preprocessor.check_size(sum(map(len, recordings)))
    messages.log_schema(schema, members, profiles, data)

    content = []
    for machine in machines:
        own = machine.preprocessor(schema)
        for recording in machine.recordings:
            content += [own.rows(recording), own.targets(recording)]
    content += [recording.segment_id for recording in recordings if recording.segment_id.any()]
    parts = {machine.name: machine.samples(schema) for machine in machines}
    found = replace(dataset_of(parts, schema, preprocessor), digest=digest(content))
    return validation.from_each_node(found, parts, manifest, are_windows=True)


def _from_function(manifest: Manifest) -> Dataset:
    from common.data.sources.function import read_function  # this needs torch

    settings, started_s = manifest.settings, time.monotonic()
    source = plugin(settings, "data.function")
    machine = ArrayMachine("all", "arrays", *read_function(source, manifest), settings.train.task)
    with named_errors(source):
        found = _dealt(machine, manifest)
    if settings.train.task == "auto":
        machine.warn_of_guess(found.task.name)
    return replace(found, reading_s=time.monotonic() - started_s)


def _from_folders(manifest: Manifest) -> Dataset:
    """Read the test images now, and a node's only when it trains."""
    settings = manifest.settings
    root, size_px = Path(str(settings.data.folder)), settings.data.image_size_px
    classes = image_folders.class_names(root)

    @lru_cache(maxsize=256)
    def read(owner: str) -> Samples:
        labelled = image_folders.labelled_paths(root, owner, classes)
        return image_folders.read_images(labelled, size_px)

    test = read(image_folders.TEST)
    machine = NumberedMachine("all", "images", test[:0], test, settings.train.task)
    schema = schema_of_one(machine.profile(), settings)
    found = Dataset(test, len(schema.classes) or 1, lambda _, name: read(name), TASKS[schema.task])
    labelled = image_folders.training_paths(root, classes)
    if schema.classes:
        labels = np.array(list(labelled.values()), int)
        found = replace(found, balance=ClassBalance.of(labels, test.labels, classes))
    else:
        some = dict(list(labelled.items())[:: len(labelled) // _IMAGES_FOR_A_MEAN + 1])
        images = image_folders.read_images(some, size_px)
        found = _with_trivial_answer(found, [(images, np.arange(len(images)))])
    names = image_folders.machine_folders(root) if manifest.validates else ()
    return validation.from_each_node(found, names, manifest)


def _dealt(machine: ArrayMachine, manifest: Manifest) -> Dataset:
    """Share one machine's training samples among the nodes."""
    settings = manifest.settings
    data, nodes = settings.data, settings.network.nodes
    schema = schema_of_one(machine.profile(), settings)
    *sets, test = machine.encoded(schema)
    outputs = len(schema.classes) or math.prod(test.labels.shape[1:])
    found = Dataset(test, outputs, lambda node, _: sets[node], TASKS[schema.task])
    if data.function:
        arrays = (array for part in (test, *sets) for array in (part.inputs, part.labels))
        found = replace(found, digest=digest(arrays))
    if isinstance(machine.train, list):
        if len(sets) != nodes:
            raise Unusable(
                f"it gives {len(sets)} training sets for {nodes} nodes; "
                f"without a floor's file, set network.nodes={len(sets)}"
            )
        found = _with_trivial_answer(found, [(part, np.arange(len(part))) for part in sets])
        return validation.from_each_node(found, [""] * nodes, manifest)

    (pool,) = sets
    labels = pool.labels
    if found.task is REGRESSION or labels.ndim > 1:
        if data.split != "iid":
            log.info("There are no classes for data.split=%s: splitting at random.", data.split)
        labels, data = np.zeros(len(pool), np.intp), replace(data, split="iid")
    shards = partition(labels, settings.seed, nodes, data)
    found = _with_trivial_answer(found, [(pool, np.concatenate(shards))])
    if manifest.validates:
        return validation.from_pool(found, pool, shards, settings)
    return replace(found, shard=lambda node, _: pool[shards[node]])


def _with_trivial_answer(data: Dataset, parts: Sequence[tuple[Samples, Indices]]) -> Dataset:
    """Add the class counts or the mean target. Each part comes with the rows that nodes get."""
    if data.task is CLASSIFICATION:
        labels = np.concatenate([part.labels[rows] for part, rows in parts])
        return replace(data, balance=ClassBalance.of(labels, data.test.labels, range(data.classes)))
    total, count = np.zeros(()), 0
    for part, rows in parts:
        is_unpaired = data.task is RECONSTRUCTION and part.labels.shape != part.inputs.shape
        targets = (part.inputs if is_unpaired else part.labels)[np.unique(rows)]
        are_pixels = data.task is RECONSTRUCTION and targets.dtype == np.uint8
        total = total + targets.real.sum(axis=0, dtype=float) / (255 if are_pixels else 1)
        count += len(targets)
    mean = total / count
    if data.task is RECONSTRUCTION and data.test.from_pil:  # the model may see other axes
        mean = mean.mean()
    return replace(data, mean_target=np.asarray(mean))
