"""Load and run a function or class that the user names as `path/to/file.py:name`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from traceback import extract_tb
from typing import Any

from common.errors import InputError
from common.user_code.in_memory import fetch, is_in_memory
from common.user_code.modules import execute, is_users

TURN = threading.RLock()
"""Users' code runs in turns: the working directory and the global generators are shared."""


@contextmanager
def blamed_on(key: str, reference: str, folder: str | None = None) -> Iterator[None]:
    """Run the user's code in `folder`; a failure becomes a message with their file and line.

    A testbed node that has no such folder stays in its own.
    """
    with TURN:
        moves = folder and folder != str(Path.cwd()) and Path(folder).is_dir()
        try:
            with chdir(str(folder)) if moves else nullcontext():
                yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"{_where(key, reference, error)}: {_what(error)}") from error


def label(key: str, reference: str) -> str:
    """How messages name the user's code."""
    if is_in_memory(reference):
        return f"{key.partition('.')[0]}={reference.rpartition(':')[2]}"
    return f"{key}={reference}"


def _where(key: str, reference: str, error: BaseException) -> str:
    path = str(Path(reference.rpartition(":")[0]).resolve())
    frames = extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename == path or is_users(frame.filename)]
    if not theirs:
        return label(key, reference)
    file = "" if theirs[-1].filename == path else f", in {theirs[-1].filename}"
    return f"{label(key, reference)}{file}, line {theirs[-1].lineno}"


def _what(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return (
            f"SystemExit: {error}. Code that parses the command line or exits belongs under "
            '`if __name__ == "__main__":`; options can come through model.args'
        )
    return f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")


def load_anew(key: str, reference: str, folder: str | None = None) -> Callable[..., Any]:
    """As a new process would find it."""
    if is_in_memory(reference):
        with blamed_on(key, reference, folder):
            return fetch(key, reference)
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{key}={reference}: write it as path/to/file.py:name")
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"{key}={reference}: no such file")
    with blamed_on(key, reference, folder):
        function = getattr(execute(path, Path.cwd()), name, None)
    if not callable(function):
        raise InputError(f"{key}={reference}: the file has no function or class named {name}")
    return function


load_function = cache(load_anew)
