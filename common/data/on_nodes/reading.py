"""Read what `relayfl node --data` names, and hold on to the samples that a run began with."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from common.caching import cached
from common.data.dataset import load_dataset
from common.data.merging import misfit
from common.data.on_nodes.redaction import redact_errors, unquoted
from common.data.recordings import FOLDER_LABEL, Size
from common.data.recordings.folder import by_machine, names_machines, read_recordings
from common.data.recordings.names import (
    find_recordings,
    holds_tables,
    is_machine_name,
    without_suffix,
)
from common.data.recordings.windows import hashed
from common.data.samples import Samples
from common.data.sources import image_folders
from common.data.sources.arrays import ArrayMachine
from common.data.sources.machine import Machine, Validating
from common.data.sources.tables import OPEN_END, TableMachine, without_half_a_class
from common.errors import InputError, RunError
from common.protocol.profile import Profile
from common.settings import Settings
from common.settings.running import Origin
from common.state.manifest import Manifest
from common.state.members import Member
from common.tables.column import tidy_name
from common.user_code.plugins import Plugin

_DEALT = re.compile(r"@(\d+)/(\d+)")
_CHANGED = (
    "the samples that it had when the run began have changed. Restore them, or begin a new run"
)
Sizes = Mapping[str, int]


@dataclass(frozen=True)
class Source:
    """A table, a folder of tables or of class folders, `file.py:name`, or a `dealt` part."""

    name: str
    reference: str

    @classmethod
    def dealt(cls, name: str, node: int, nodes: int) -> "Source":
        """Of a data set that is not by machine. Only a run on one computer has these."""
        return cls(name, f"@{node}/{nodes}")

    @classmethod
    def given(cls, reference: str, name: str | None = None) -> "Source":
        """From `--data` and `--name`."""
        if _DEALT.fullmatch(reference) and name:
            return cls(name, reference)
        file, function = split_function(reference)
        path = Path(os.path.abspath(os.path.expanduser(file)))  # noqa: PTH100, PTH111 (a link keeps its own name)
        if not path.exists():
            raise InputError(f"--data {reference}: no such file or folder")
        if path.suffix == ".py" and not function:
            raise InputError(f"--data {reference}: write it as path/to/file.py:name")
        if name is None:
            name = path.stem if function else without_suffix(path.name)
        name = tidy_name(name)
        if not is_machine_name(name):
            raise InputError(f"{name!r} cannot be a machine's name; give another with --name")
        return cls(name, f"{path}:{function}" if function else str(path))


def split_function(reference: str) -> tuple[str, str]:
    """The path, and the function's name if there is one."""
    file, _, name = reference.rpartition(":")
    return (file, name) if file.endswith(".py") else (reference, "")


def check_in(source: Source, manifest: Manifest) -> Profile:
    """Read the data anew, and say what the ES needs to know of it."""
    agreement = manifest.schema
    try:
        with redact_errors():
            if _member(source, manifest).digest:
                own_samples(source, manifest, refresh=True)
                return Profile(replace(_member(source, manifest), problem=""))
            machine = next(_readings(source, manifest, None))
            profile = machine.profile()
            if agreement is None:
                return profile
            if problem := misfit(profile, agreement):
                raise RunError(problem)
            member = profile.member
            train, test = map(len, machine.samples(agreement))
            left_out = member.left_out + member.train + member.test - train - test
            return Profile(replace(member, train=train, test=test, left_out=left_out))
    except RunError as error:
        return Profile(Member(source.name, problem=str(error)))


def own_samples(
    source: Source, manifest: Manifest, refresh: bool = False
) -> tuple[Samples, Samples]:
    """The training part and the held-out part, as they were when the machine joined the run."""
    agreement, member = manifest.schema, _member(source, manifest)
    assert agreement is not None
    validation_seed = manifest.settings.seed if manifest.validates else None
    key = member.digest, manifest.settings.data, agreement, validation_seed

    def read() -> tuple[Samples, Samples]:
        for machine in _readings(source, manifest, member.sizes):
            if machine.profile().member.digest == member.digest:
                return machine.samples(agreement)
        raise RunError(_CHANGED)

    return cached(source, key, read, refresh)


def _member(source: Source, manifest: Manifest) -> Member:
    return next((m for m in manifest.members if m.name == source.name), Member(source.name))


def _readings(source: Source, manifest: Manifest, sizes: Sizes | None) -> Iterator[Machine]:
    for machine in _machines(source, manifest, sizes):
        in_time = isinstance(machine, TableMachine)
        yield Validating(machine, manifest.settings, in_time) if manifest.validates else machine


def _machines(source: Source, manifest: Manifest, sizes: Sizes | None) -> Iterator[Machine]:
    """With `sizes`, each way to take that many of today's samples."""
    settings = manifest.settings
    path = Path(source.reference)
    if dealt := _DEALT.fullmatch(source.reference):
        yield _dealt(source.name, int(dealt[1]), int(dealt[2]), settings)
    elif split_function(source.reference)[1]:
        yield _function(source, manifest, sizes)
    elif path.is_dir() and _holds_images(path, settings):
        # New images are the latest by their time, or else by their name.
        yield _images(source.name, path, settings, sizes, by_time=True)
        yield _images(source.name, path, settings, sizes, by_time=False)
    else:
        yield _tables(source.name, path, settings, sizes)
        yield _tables(source.name, path, settings, sizes, "characters")  # a half-written row
        yield _tables(source.name, path, settings, sizes, "last rows")  # the newest come first


def _holds_images(folder: Path, settings: Settings) -> bool:
    kind = settings.data.name
    return kind == "folders" or not (kind == "tables" or holds_tables(folder))


def _tables(
    name: str,
    path: Path,
    settings: Settings,
    sizes: Sizes | None,
    by: Literal["rows", "characters", "last rows"] = "rows",
) -> Machine:
    """Of a fleet's files, a node takes the machine of its own name, or else all."""
    data, wanted = settings.data, None
    files = find_recordings(str(path), "data") if path.is_dir() else {"": path}
    if sizes is not None:
        files = {file: own for file, own in files.items() if hashed(file) in sizes}
        wanted = {}
        for file in files:
            characters = sizes.get(hashed(file) + OPEN_END) if by == "characters" else None
            wanted[file] = Size(sizes[hashed(file)], characters, by == "last rows")
    reading = read_recordings(path, files, settings, wanted)
    recordings = reading.recordings
    if not recordings:
        raise RunError(_CHANGED if sizes else "its data has no rows")
    notes = [
        f"a file was {note}" if note.startswith("passed over,") else unquoted(note)[:1000]
        for own in reading.notes.values()
        for note in own
    ]
    if names_machines(recordings, data) or (data.target == FOLDER_LABEL and path.is_dir()):
        machines = by_machine(recordings, data)
        recordings = machines.get(name, recordings)
        if name not in machines and len(machines) > 1:
            notes.append(f"its data holds {len(machines)} machines, which count as this one")
    recordings = [without_half_a_class(recording) for recording in recordings]
    return TableMachine(name, recordings, settings, tuple(dict.fromkeys(notes)))


def _images(
    name: str, folder: Path, settings: Settings, sizes: Sizes | None, by_time: bool
) -> Machine:
    """The last of each class's images, by name, are held out."""
    by_class = defaultdict[str, list[Path]](list)
    for path in image_folders.images_in(folder):
        by_class[path.parent.name].append(path)
    train: dict[Path, str] = {}
    test: dict[Path, str] = {}
    counts = {}
    for label, paths in by_class.items():
        if by_time:
            paths.sort(key=lambda path: path.stat().st_mtime_ns)
        paths = sorted(paths if sizes is None else paths[: sizes.get(hashed(label), 0)])
        cut = max(1, len(paths) - math.ceil(settings.data.test_fraction * len(paths) - 1e-9))
        train |= dict.fromkeys(paths[:cut], label)
        test |= dict.fromkeys(paths[cut:], label)
        counts[hashed(label)] = len(paths)
    if not train:
        raise RunError(_CHANGED)
    samples = image_folders.read_images(train | test, settings.data.image_size_px)
    return ArrayMachine(
        name, "images", samples[: len(train)], samples[len(train) :], counts, settings
    )


def _function(source: Source, manifest: Manifest, sizes: Sizes | None) -> Machine:
    from common.data.sources.function import read_own_function  # this needs torch

    train, test = read_own_function(Plugin("--data", source.reference), manifest)
    if sizes is not None:
        train, test = train[: sizes["train"]], test[: sizes["test"]]
    sizes = {"train": len(train), "test": len(test)}
    return ArrayMachine(source.name, "arrays", train, test, sizes, manifest.settings)


def _dealt(name: str, node: int, nodes: int, settings: Settings) -> Machine:
    whole = replace(
        settings,
        data=replace(settings.data, on_nodes=False),
        network=replace(settings.network, nodes=nodes),
        origin=Origin(working_folder=settings.origin.working_folder),
    )
    data = load_dataset(Manifest(whole))
    return ArrayMachine(
        name, "arrays", data.shard(node, name), data.test[node::nodes], {}, settings
    )
