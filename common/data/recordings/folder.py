"""Read all recordings of a folder, and find out which machine each belongs to."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from common.caching import cached
from common.data.recordings import (
    FOLDER_LABEL,
    SWITCHES,
    Inputs,
    NoRecording,
    Recording,
    Size,
)
from common.data.recordings.names import files_in, is_machine_name, is_surely_table
from common.errors import InputError
from common.settings import Data, Settings
from common.wireless.floor import natural
from common.wording import listed


def read_one(
    name: str, path: Path, settings: Settings, size: Size, inputs: Inputs | None = None
) -> list[Recording]:
    """Return one file's recordings. A fleet's file is read once, however many machines ask."""
    from common.data.recordings.file import read_file  # pandas is slow to import

    try:
        state = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    how = settings.data, settings.file_encoding
    key = *how, inputs, state.st_mtime_ns, state.st_ctime_ns, state.st_size
    is_whole = size == Size()
    found = cached((path, is_whole), (key, size), lambda: read_file(path, *how, size, inputs))
    if found and is_whole:  # this also serves whoever asks for as many rows as there are
        cached((path, False), (key, Size(found[0].facts.size.rows)), lambda: found)
    return [replace(recording, file=name) for recording in found]


def read_recordings(
    root: Path,
    files: Mapping[str, Path],
    settings: Settings,
    sizes: Mapping[str, Size] | None = None,
    inputs: Inputs | None = None,
) -> tuple[list[Recording], dict[str, tuple[str, ...]]]:
    """Return the recordings in `files`, which lie below `root`, and the notes on each file."""
    recordings, refusals = list[Recording](), dict[Path, NoRecording]()
    top = root.parent if root.is_file() else root
    others = set(files_in(root)) - set(files.values()) if sizes is None else set()
    notes: dict[Path, tuple[str, ...]]
    notes = dict.fromkeys(sorted(others), ("passed over, as it is no table",))
    for name, path in files.items():
        try:
            own = read_one(name, path, settings, sizes[name] if sizes else Size(), inputs)
        except NoRecording as error:
            refusals[path] = error
            notes[path] = ("passed over, as it has no table like the others",)
            continue
        recordings += own
        notes[path] = own[0].facts.notes if own else ("passed over, as it has no rows",)

    tables = [path for path in refusals if is_surely_table(path)]
    if refusals and not recordings:
        raise refusals[(tables or list(refusals))[0]]
    if tables:
        verb = "alone lacks" if len(tables) == 1 else "lack"
        raise InputError(
            f"{listed(path.name for path in tables)} {verb} what the other files have, and may be "
            f"no recording; if so, move it out of the folder. {refusals[tables[0]]}"
        )
    by_file = {path.relative_to(top).as_posix(): own for path, own in notes.items()}
    return _with_like_targets(recordings), by_file


def _with_like_targets(recordings: list[Recording]) -> list[Recording]:
    """Turn targets of FALSE, TRUE and blanks into numbers, if another file has numbers."""
    if all(each.has_names for each in recordings):
        return recordings
    alike = []
    for each in recordings:
        if each.has_names:
            names, codes = np.unique(each.target, return_inverse=True)
            values = [SWITCHES.get(name.casefold()) if name else np.nan for name in names]
            if None in values:
                other = next(one for one in recordings if not one.has_names)
                raise InputError(
                    f"the target holds names in {each.file!r}, and numbers in {other.file!r}"
                )
            each = replace(each, target=np.array(values, float)[codes])
        alike.append(each)
    return alike


def names_machines(recordings: Sequence[Recording], data: Data) -> bool:
    """Say whether a column tells the machines apart. If not, the files do."""
    machines_in = Counter(each.file for each in recordings)
    return bool(data.machine_column) or max(machines_in.values(), default=0) > 1


def by_machine(
    recordings: Sequence[Recording], data: Data, is_fleet: bool = False
) -> dict[str, list[Recording]]:
    """Group recordings by machine. `is_fleet` trusts a machine column with only one name."""
    found = defaultdict[str, list[Recording]](list)
    is_fleet = is_fleet or names_machines(recordings, data)
    for each in recordings:
        name = each.file
        if is_fleet and each.machine:
            name = each.machine
            if not is_machine_name(name):
                raise InputError(f"{each.file}: {name[:40]!r} cannot be a machine's name")
        elif data.target == FOLDER_LABEL:  # ok/press and worn/press are one machine
            *folders, file = name.split("/")
            name = "/".join([*folders[:-1], file])
        found[name].append(each)
    return {name: found[name] for name in sorted(found, key=natural)}
