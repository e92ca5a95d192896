"""Find the tables in a folder, and name them and their machines."""

import re
from pathlib import Path

from common.errors import InputError
from common.settings.wireless import MAX_NODES
from common.tables.column import tidy_name
from common.tables.table import MAX_NAME_LENGTH
from common.wireless.floor import SERVER_NAME, natural

_SUFFIX = re.compile(r"\.(?:(csv|tsv|xlsx)|txt|dat|log)(\.gz)?$", re.IGNORECASE)


def is_surely_table(path: Path) -> bool:
    """Say whether the suffix proves a table. A .txt file may as well be a readme."""
    found = _SUFFIX.search(path.name)
    return bool(found and found[1])


def may_be_table(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name))


def without_suffix(name: str) -> str:
    """Return a file's tidy name, less any suffix of a table."""
    return tidy_name(_SUFFIX.sub("", name))


def is_machine_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name != SERVER_NAME


def files_in(root: Path) -> list[Path]:
    """Return the files below `root`, less hidden ones. `root` may be a file itself."""
    if root.is_file():
        return [root]
    return sorted(
        path
        for path in root.rglob("*")
        if not path.is_dir()
        and not any(part.startswith((".", "~$", "__")) for part in path.relative_to(root).parts)
    )


def holds_tables(root: Path) -> bool:
    """Say whether a folder holds tables, and not images."""
    files = files_in(root)
    return any(map(is_surely_table, files)) or (bool(files) and all(map(may_be_table, files)))


def find_recordings(folder: str, key: str = "data.folder") -> dict[str, Path]:
    """Return the files that may be tables, by their path below `folder` without its suffix."""
    root, found = Path(folder), dict[str, Path]()
    if root.is_file():
        return {without_suffix(root.name): root}
    tables = sorted(filter(may_be_table, files_in(root)), key=is_surely_table, reverse=True)
    for path in tables:
        name = without_suffix(path.relative_to(root).as_posix())
        is_taken = name == SERVER_NAME or found.setdefault(name, path) != path
        if is_taken and is_surely_table(path):  # else it may be that table's description
            raise InputError(f"{path}: the name {name!r} is taken; rename the file")
    if not 0 < len(found) <= MAX_NODES:
        raise InputError(
            f"{key}={folder} holds {len(found)} .csv, .tsv, .txt or .xlsx files; "
            f"wanted is one for each machine, up to {MAX_NODES}"
        )
    return {name: found[name] for name in sorted(found, key=natural)}
