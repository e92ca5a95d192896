"""Read what `relayfl node --data` names, and hold on to the samples that a run began with."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from common.errors import InputError, RunError
from common.learning.data import image_folders, recordings
from common.learning.data.machines.agreeing import difference
from common.learning.data.machines.arrays import ArrayMachine
from common.learning.data.machines.discretion import discreetly
from common.learning.data.machines.machine import Machine, Validating, size_key
from common.learning.data.machines.tables import (
    OPEN_END,
    TableMachine,
    check_window_size,
    without_half_a_class,
)
from common.learning.data.recordings import Size
from common.learning.data.samples import Samples
from common.learning.data.sources import load_dataset
from common.protocol.profile import Profile
from common.settings import Settings
from common.settings.agreement import Member
from common.settings.running import Origin
from common.tables.column import tidy_name
from common.tables.table import MAX_NAME_LENGTH
from common.user_code.plugins import Plugin
from common.wireless.floor import SERVER_NAME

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
            name = path.stem if function else recordings.without_suffix(path.name)
        name = tidy_name(name)
        if not is_machine_name(name):
            raise InputError(f"{name!r} cannot be a machine's name; give another with --name")
        return cls(name, f"{path}:{function}" if function else str(path))


def split_function(reference: str) -> tuple[str, str]:
    """The path, and the function's name if there is one."""
    file, _, name = reference.rpartition(":")
    return (file, name) if file.endswith(".py") else (reference, "")


def is_machine_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name != SERVER_NAME


_held: dict[Source, tuple[object, tuple[Samples, Samples]]] = {}


def check_in(source: Source, settings: Settings) -> Profile:
    """Read the data anew, and say what the ES needs to know of it."""
    _held.pop(source, None)
    agreement = settings.origin.agreement
    try:
        with discreetly():
            if _member(source, settings).digest:
                own_samples(source, settings)
                return Profile(replace(_member(source, settings), problem=""))
            machine = next(_readings(source, settings, None))
            profile = machine.profile()
            if agreement is None:
                return profile
            assert profile.form is not None
            if problem := difference(profile.form, agreement.form):
                raise RunError(problem)
            member = profile.member
            train, test = map(len, machine.samples(agreement))
            left_out = member.left_out + member.train + member.test - train - test
            return Profile(replace(member, train=train, test=test, left_out=left_out))
    except RunError as error:
        return Profile(Member(source.name, problem=str(error)))


def own_samples(source: Source, settings: Settings) -> tuple[Samples, Samples]:
    """The training part and the held-out part, as they were when the machine joined the run."""
    agreement, member = settings.origin.agreement, _member(source, settings)
    assert agreement is not None
    validation_seed = settings.seed if settings.origin.validates else None
    key = member.digest, settings.data, replace(agreement, machines=()), validation_seed
    if source not in _held or _held[source][0] != key:
        readings = _readings(source, settings, member.sizes)
        machine = next((m for m in readings if m.profile().member.digest == member.digest), None)
        if machine is None:
            raise RunError(_CHANGED)
        _held[source] = key, machine.samples(agreement)
    return _held[source][1]


def forget_samples() -> None:
    _held.clear()


def _member(source: Source, settings: Settings) -> Member:
    return next((m for m in settings.machines if m.name == source.name), Member(source.name))


def _readings(source: Source, settings: Settings, sizes: Sizes | None) -> Iterator[Machine]:
    for machine in _machines(source, settings, sizes):
        in_time = isinstance(machine, TableMachine)
        yield Validating(machine, settings, in_time) if settings.origin.validates else machine


def _machines(source: Source, settings: Settings, sizes: Sizes | None) -> Iterator[Machine]:
    """With `sizes`, each way to take that many of today's samples."""
    path = Path(source.reference)
    if dealt := _DEALT.fullmatch(source.reference):
        yield _dealt(source.name, int(dealt[1]), int(dealt[2]), settings)
    elif split_function(source.reference)[1]:
        yield _function(source, settings, sizes)
    elif path.is_dir() and _holds_images(path, settings):
        # New images are the latest by their time, or else by their name.
        yield _images(source.name, path, settings, sizes, by_time=True)
        yield _images(source.name, path, settings, sizes, by_time=False)
    else:
        # By their length in characters too, in case the last row was only half written.
        yield _tables(source.name, path, settings, sizes, by_characters=False)
        yield _tables(source.name, path, settings, sizes, by_characters=True)


def _holds_images(folder: Path, settings: Settings) -> bool:
    has_tables = any(map(recordings.is_table, folder.rglob("*")))
    return settings.data.name == "folders" or not (has_tables or settings.data.name == "tables")


def _tables(
    name: str, path: Path, settings: Settings, sizes: Sizes | None, by_characters: bool
) -> Machine:
    paths = recordings.find_recordings(str(path), "data") if path.is_dir() else {"": path}
    files = dict.fromkeys(paths, Size())
    if sizes is not None:
        keys = {file: size_key(file) for file in paths if size_key(file) in sizes}
        files = {
            file: Size(sizes[key], sizes.get(key + OPEN_END) if by_characters else None)
            for file, key in keys.items()
        }
    by_path = {paths[file]: size for file, size in files.items()}
    sensors, found = recordings.read_recordings(by_path, settings.data, settings.file_encoding)
    check_window_size(found, settings.data)
    filled = {
        file: without_half_a_class(recording)
        for file, recording in zip(files, found, strict=True)
        if len(recording.target)
    }
    if not filled:
        raise RunError(_CHANGED if sizes else "its data has no rows")
    return TableMachine(name, sensors, filled, settings)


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
        paths = sorted(paths if sizes is None else paths[: sizes.get(size_key(label), 0)])
        cut = max(1, len(paths) - math.ceil(settings.data.test_fraction * len(paths) - 1e-9))
        train |= dict.fromkeys(paths[:cut], label)
        test |= dict.fromkeys(paths[cut:], label)
        counts[size_key(label)] = len(paths)
    if not train:
        raise RunError(_CHANGED)
    samples = image_folders.read_images(train | test, settings.data.image_size_px)
    return ArrayMachine(
        name, "images", samples[: len(train)], samples[len(train) :], counts, settings
    )


def _function(source: Source, settings: Settings, sizes: Sizes | None) -> Machine:
    from common.learning.data.function import read_own_function  # this needs torch

    train, test = read_own_function(Plugin("--data", source.reference), settings)
    if sizes is not None:
        train, test = train[: sizes["train"]], test[: sizes["test"]]
    sizes = {"train": len(train), "test": len(test)}
    return ArrayMachine(source.name, "arrays", train, test, sizes, settings)


def _dealt(name: str, node: int, nodes: int, settings: Settings) -> Machine:
    whole = replace(
        settings,
        data=replace(settings.data, on_nodes=False),
        network=replace(settings.network, nodes=nodes),
        origin=Origin(working_folder=settings.origin.working_folder),
    )
    data = load_dataset(whole)
    return ArrayMachine(
        name, "arrays", data.shard(node, name), data.test[node::nodes], {}, settings
    )
