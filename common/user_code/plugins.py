"""Load and run a function or class that the user names as `path/to/file.py:name`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from traceback import extract_tb
from typing import Any

from common.caching import cached
from common.errors import InputError
from common.settings import Settings
from common.user_code.in_memory import fetch, is_in_memory
from common.user_code.modules import execute, is_users

TURN = threading.RLock()
"""Users' code runs in turns: the working directory and the global generators are shared."""


class UserCodeError(InputError):
    """The user's code has failed. `without_text` is a message that cannot quote their data."""

    def __init__(self, where: str, error: BaseException | None = None) -> None:
        super().__init__(f"{where}: {_what(error)}" if error else where)
        self.without_text = f"{where}: {type(error).__name__}"


@dataclass(frozen=True)
class Plugin:
    """Refers to a function or class of the user's, and knows the key that names it."""

    key: str
    reference: str
    folder: str | None = None
    """This is the folder in which it runs. A testbed node that lacks it stays in its own."""

    def __str__(self) -> str:
        if is_in_memory(self.reference):
            return f"{self.key.partition('.')[0]}={self.reference.rpartition(':')[2]}"
        return f"{self.key}={self.reference}"

    def load(self) -> Callable[..., Any]:
        """Import the function anew, as a new process would find it."""
        if is_in_memory(self.reference):
            with self.running():
                return fetch(self.key, self.reference)
        file, _, name = self.reference.rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            raise InputError(f"{self}: write it as path/to/file.py:name")
        path = Path(file).resolve()
        if not path.is_file():
            raise InputError(f"{self}: no such file")
        with self.running():
            function = getattr(execute(path, Path.cwd()), name, None)
        if not callable(function):
            raise InputError(f"{self}: the file has no function or class named {name}")
        return function

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the user's code in its folder, and report a failure with its file and line."""
        with TURN:
            moves = self.folder and self.folder != str(Path.cwd()) and Path(self.folder).is_dir()
            try:
                with chdir(str(self.folder)) if moves else nullcontext():
                    yield
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                raise UserCodeError(f"{self}{self._where(error)}", error) from error

    def _where(self, error: BaseException) -> str:
        path = str(Path(self.reference.rpartition(":")[0]).resolve())
        for frame in reversed(extract_tb(error.__traceback__)):
            if frame.filename == path:
                return f", line {frame.lineno}"
            if is_users(frame.filename):
                return f", in {frame.filename}, line {frame.lineno}"
        return ""


def load_once(source: Plugin) -> Callable[..., Any]:
    """Load the function on the first call of a run, so that it keeps its state between rounds."""
    return cached(source, None, source.load)


def plugin(settings: Settings, key: str) -> Plugin:
    """Return the plugin that a key of the settings names, such as "model.function"."""
    return Plugin(key, str(attrgetter(key)(settings)), settings.origin.working_folder)


def _what(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return (
            f"SystemExit: {error}. Code that parses the command line or exits belongs under "
            '`if __name__ == "__main__":`; options can come through model.args'
        )
    return f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")
