"""Load a function or class that the user names as `path/to/file.py:name`."""

import importlib.util
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from traceback import extract_tb
from typing import Any

from common.errors import InputError


@contextmanager
def blamed_on(key: str, reference: str) -> Iterator[None]:
    """Turn a failure in the user's code into a message with the key and their line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        path = str(Path(reference.rpartition(":")[0]).resolve())
        lines = [
            frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == path
        ]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{key}={reference}{where}: {type(error).__name__}: {error}") from error


@cache
def load_function(key: str, reference: str) -> Callable[..., Any]:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{key}={reference}: write it as path/to/file.py:name")
    path = Path(file).resolve()
    # A name of its own, because the file may well be called server.py or common.py.
    module_name = f"relayfl_user_{zlib.crc32(bytes(path)):x}"
    spec = importlib.util.spec_from_file_location(module_name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{key}={reference}: no such file")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    with blamed_on(key, reference):
        spec.loader.exec_module(module)
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"{key}={reference}: the file has no function or class named {name}")
    return function
