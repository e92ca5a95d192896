"""Read what `relayfl node --data` names, and hold on to the samples that a run began with."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from common.caching import cached
from common.data.merging import late_mismatch
from common.data.on_nodes.redaction import redact_errors, unquoted
from common.data.preprocessor import hashed
from common.data.recordings import FOLDER_LABEL, Recording, Size
from common.data.recordings.folder import by_machine, names_machines, read_recordings
from common.data.recordings.names import (
    find_recordings,
    holds_tables,
    is_machine_name,
    without_suffix,
)
from common.data.samples import Samples
from common.data.shared import load_shared
from common.data.sources import image_folders
from common.data.sources.arrays import ArrayMachine
from common.data.sources.machine import Machine
from common.data.sources.tables import OPEN_END, TableMachine
from common.data.validation import split, split_rows
from common.errors import InputError, RunError
from common.protocol.profile import Profile
from common.settings import Settings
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
    """Names a node's data: a table, a folder, `file.py:name`, or a share of one data set."""

    name: str
    reference: str

    @classmethod
    def dealt(cls, name: str, node: int, nodes: int) -> "Source":
        """Name a node's share of one data set. Only a run on one computer has such sources."""
        return cls(name, f"@{node}/{nodes}")

    @classmethod
    def given(cls, reference: str, name: str | None = None) -> "Source":
        """Check the values of `--data` and `--name`, and return the source that they name."""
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
    """Split a reference into its path and its function's name, which may be empty."""
    file, _, name = reference.rpartition(":")
    return (file, name) if file.endswith(".py") else (reference, "")


def check_in(source: Source, manifest: Manifest) -> Profile:
    """Read a node's data anew, and return what the ES needs to know. Errors become a `problem`."""
    try:
        with redact_errors():
            known = _member(source, manifest)
            if not known.digest:
                return _first_profile(next(_machines(source, manifest, None)), manifest)
            own_samples(source, manifest, refresh=True)
            return Profile(replace(known, problem=""))
    except RunError as error:
        return Profile(Member(source.name, problem=str(error)))


def _first_profile(machine: Machine, manifest: Manifest) -> Profile:
    """Describe a machine that joins. Once there is a schema, it tells only its counts."""
    profile = machine.profile()
    member = replace(profile.member, digest=machine.digest())
    if manifest.validates:
        kept, held = split_rows(member.train, manifest.settings, isinstance(machine, TableMachine))
        member = replace(member, train=len(kept), test=len(held))
    if manifest.schema is None:
        return replace(profile, member=member)
    problem = late_mismatch(profile, manifest.schema)
    if problem:
        raise RunError(problem)
    train, test = map(len, _samples(machine, manifest))
    left_out = member.left_out + member.train + member.test - train - test
    return Profile(replace(member, train=train, test=test, left_out=left_out))


def own_samples(
    source: Source, manifest: Manifest, refresh: bool = False
) -> tuple[Samples, Samples]:
    """Return a node's training and held-out samples, as they were when it joined the run.

    They are read once, and again with `refresh`. Raises RunError if they have changed.
    """
    member, settings = _member(source, manifest), manifest.settings

    def read() -> tuple[Samples, Samples]:
        for machine in _machines(source, manifest, member.sizes):
            if machine.digest() == member.digest:
                return _samples(machine, manifest)
        raise RunError(_CHANGED)

    validation_seed = settings.seed if manifest.validates else None
    key = member.digest, settings.data, manifest.schema, validation_seed
    return cached(source, key, read, refresh)


def _samples(machine: Machine, manifest: Manifest) -> tuple[Samples, Samples]:
    assert manifest.schema is not None
    train, test = machine.samples(manifest.schema)
    if manifest.validates:
        return split(train, manifest.settings, isinstance(machine, TableMachine))
    return train, test


def _member(source: Source, manifest: Manifest) -> Member:
    return next((m for m in manifest.members if m.name == source.name), Member(source.name))


def _machines(source: Source, manifest: Manifest, sizes: Sizes | None) -> Iterator[Machine]:
    """Open a source. With `sizes`, yield each way to take that many of today's samples."""
    settings, path = manifest.settings, Path(source.reference)
    kind = settings.data.name
    if dealt := _DEALT.fullmatch(source.reference):
        yield _dealt(source.name, int(dealt[1]), int(dealt[2]), settings)
    elif split_function(source.reference)[1]:
        yield _function(source, manifest, sizes)
    elif path.is_dir() and (kind == "folders" or not (kind == "tables" or holds_tables(path))):
        # New images are the latest by their time, or else by their name.
        yield _images(source.name, path, settings, sizes, by_time=True)
        yield _images(source.name, path, settings, sizes, by_time=False)
    else:
        # The last row may have been half written, or the newest rows may come first.
        for by in ("rows", "characters", "last rows"):
            yield _tables(source.name, path, settings, sizes, by)


def _tables(name: str, path: Path, settings: Settings, sizes: Sizes | None, by: str) -> Machine:
    """Open a node's tables. Of a fleet's files, it takes the machine of its name, or else all."""
    data, wanted = settings.data, None
    files = find_recordings(str(path), "data") if path.is_dir() else {"": path}
    if sizes is not None:
        files = {file: own for file, own in files.items() if hashed(file) in sizes}
        wanted = {}
        for file in files:
            characters = sizes.get(hashed(file) + OPEN_END) if by == "characters" else None
            wanted[file] = Size(sizes[hashed(file)], characters, by == "last rows")
    recordings, by_file = read_recordings(path, files, settings, wanted)
    if not recordings:
        raise RunError(_CHANGED if sizes else "its data has no rows")
    notes = [
        f"a file was {note}" if note.startswith("passed over,") else unquoted(note)[:1000]
        for own in by_file.values()
        for note in own
    ]
    if names_machines(recordings, data) or (data.target == FOLDER_LABEL and path.is_dir()):
        machines = by_machine(recordings, data)
        recordings = machines.get(name, recordings)
        if name not in machines and len(machines) > 1:
            notes.append(f"its data holds {len(machines)} machines, which count as this one")
    recordings = [_without_half_a_class(recording) for recording in recordings]
    return TableMachine(name, recordings, settings, tuple(dict.fromkeys(notes)))


def _without_half_a_class(recording: Recording) -> Recording:
    """Drop a last label that a logger is still writing, so that "ho" of "hot" is no class."""
    target = recording.target
    if recording.facts.size.characters and recording.has_names:
        others = set(target[:-1].tolist())
        if target[-1] not in others and any(name.startswith(target[-1]) for name in others):
            return replace(recording, target=np.append(target[:-1], ""))
    return recording


def _images(
    name: str, folder: Path, settings: Settings, sizes: Sizes | None, by_time: bool
) -> Machine:
    """Open a node's images. The last ones of each class, by name, are held out."""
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
    first, last = samples[: len(train)], samples[len(train) :]
    return ArrayMachine(name, "images", first, last, settings.train.task, counts)


def _function(source: Source, manifest: Manifest, sizes: Sizes | None) -> Machine:
    from common.data.sources.function import read_function  # this needs torch

    function = Plugin("--data", source.reference)
    train, test = read_function(function, manifest)
    if isinstance(train, list):
        raise InputError(f"{function}: it gives several training sets; wanted is this node's")
    if sizes is not None:
        train, test = train[: sizes["train"]], test[: sizes["test"]]
    sizes = {"train": len(train), "test": len(test)}
    return ArrayMachine(source.name, "arrays", train, test, manifest.settings.train.task, sizes)


def _dealt(name: str, node: int, nodes: int, settings: Settings) -> Machine:
    """Open a simulated node's share of a data set, and of its test set."""
    network = replace(settings.network, nodes=nodes)
    whole = replace(settings, data=replace(settings.data, on_nodes=False), network=network)
    data = load_shared(Manifest(whole))
    train, test = data.shard(node, name), data.test[node::nodes]
    return ArrayMachine(name, "arrays", train, test, settings.train.task)
