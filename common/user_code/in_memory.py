"""Carry objects that exist only in the caller's memory to this run's own processes.

They are pickled into a private folder that only an inherited environment variable names. So no
run folder and no message can make a process unpickle anything.
"""

import functools
import importlib
import io
import json
import marshal
import os
import pickle
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from common.errors import InputError
from common.user_code.modules import OUR_NAMES, add_folder, import_from, is_users

_REFERENCE = re.compile(r"<memory-([0-9a-f]+)>:\w+")
_VARIABLE = "RELAYFL_OBJECTS_"


def is_in_memory(reference: str | None) -> bool:
    """Return whether a setting's value stands for a Python object, and not for `file.py:name`."""
    return bool(_REFERENCE.fullmatch(reference or ""))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop the file name that errors give
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)

    def persistent_id(self, value: object) -> tuple[str, str, str] | None:
        """Pickle an object from a package named like ours together with its folder.

        A name such as `client.Net` does not say whether `client` is the user's or ours.
        """
        if isinstance(value, ModuleType):
            module, name = value.__name__, ""
        elif isinstance(value, type | FunctionType):
            module = value.__module__ or ""
            name = value.__qualname__
        else:
            return None
        top = module.partition(".")[0]
        if top not in OUR_NAMES or "<" in name:
            return None
        file = getattr(sys.modules.get(module), "__file__", None)
        if not file or not is_users(file):
            return "", module, name
        home = next(p for p in (Path(file), *Path(file).parents) if p.stem == top)
        return str(home.resolve().parent), module, name


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, key: tuple[str, str, str]) -> object:
        folder, module, name = key
        home = import_from(Path(folder), module) if folder else importlib.import_module(module)
        return functools.reduce(getattr, filter(None, name.split(".")), home)


class InMemoryObjects:
    """This holds the pickled objects of one run, such as a model passed to `relayfl.run`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._token = folder, secrets.token_hex(8)
        folders = [str(Path(entry).resolve()) for entry in sys.path]
        (folder / "path.json").write_text(json.dumps(folders))

    def reference(self, name: str) -> str:
        """Return the text that stands for an object in the settings, in place of `file.py:name`."""
        return f"<memory-{self._token}>:{re.sub(r'[^0-9A-Za-z_]', '', name) or 'object'}"

    def put(self, key: str, value: object) -> None:
        """Pickle an object for the setting `key`, such as `model.function`."""
        try:
            with (self._folder / key).open("wb") as file:
                _Pickler(file).dump(value)
        except (pickle.PickleError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(
                f"{key.partition('.')[0]}= cannot be sent to the workers: {error}. "
                f"Build it in a file, and pass {key}=file.py:name"
            ) from error

    @contextmanager
    def offered(self) -> Iterator[None]:
        """Let this process, and any that it starts inside the block, `fetch` the objects."""
        os.environ[_VARIABLE + self._token] = str(self._folder)
        try:
            yield
        finally:
            del os.environ[_VARIABLE + self._token]


def fetch(key: str, reference: str) -> Any:
    """Return a fresh copy of the object that `reference` stands for."""
    found = _REFERENCE.fullmatch(reference)
    folder = os.environ.get(_VARIABLE + found[1]) if found else None
    if not folder:
        raise InputError(f"{key} names an object in the memory of another program")
    for entry in json.loads(Path(folder, "path.json").read_text()):
        if is_users(entry):
            add_folder(Path(entry))
        elif entry not in sys.path:
            sys.path.append(entry)
    return _Unpickler(io.BytesIO(Path(folder, key).read_bytes())).load()
