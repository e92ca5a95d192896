"""Make private folders for a run's processes, and delete those that `kill -9` left behind."""

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = "rfl-"
# Ray's sockets go under the scratch folder, and a socket's path has at most 107 bytes.
_LONGEST_TEMP_PATH = 20


@contextmanager
def scratch_folder() -> Iterator[str]:
    """Yield a new private folder, which is deleted afterwards.

    A folder counts as in use for as long as this process or a reaper holds a shared lock on it.
    """
    import fcntl  # Windows has none, and `plan` does without it

    parent = tempfile.gettempdir()
    parent = parent if len(parent) <= _LONGEST_TEMP_PATH else "/tmp"
    # Only a folder with this mark is ever swept: a lock does not reach other machines.
    mark = f".locked-on-{socket.gethostname()}"
    for old in Path(parent).glob(f"{_PREFIX}*"):
        with suppress(OSError), _opened(old) as handle:
            if os.fstat(handle).st_uid == os.getuid() and (old / mark).exists():
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(old)
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent, ignore_cleanup_errors=True) as new,
        _opened(Path(new)) as handle,
    ):
        fcntl.flock(handle, fcntl.LOCK_SH)
        Path(new, mark).touch()
        yield new


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield handle
    finally:
        os.close(handle)
