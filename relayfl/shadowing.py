"""Find our packages even beside the user's own server.py, client.py or common.py.

`own_packages` gives the names to us for a while, in the whole process. `import_own` leaves them
with the user, whose other threads may need them: Flower's simulation imports and pickles the
ClientApp while the ServerApp runs.
"""

import importlib
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_ROOT = Path(__file__).resolve().parents[1]
_PACKAGES = ("common", "server", "client", "relay", "conf")
_FOLDERS = [_ROOT / package for package in (*_PACKAGES, "relayfl")]
_set_aside: dict[str, ModuleType] = {}
_loading = threading.RLock()


def _spec_of(package: str) -> ModuleSpec | None:
    try:
        return find_spec(package)
    except ValueError:  # imported, but not from a file
        return None


def _is_shadowed(package: str) -> bool:
    spec = _spec_of(package)
    return not (spec and spec.origin) or Path(spec.origin).resolve().parent != _ROOT / package


def _take_out(packages: list[str]) -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}


@contextmanager
def own_packages() -> Iterator[None]:
    """Inside, these names are ours. Afterwards they are the user's again."""
    if not (shadowed := [package for package in _PACKAGES if _is_shadowed(package)]):
        yield
        return
    theirs = _take_out(shadowed)
    sys.modules.update(_set_aside)
    sys.path.insert(0, str(_ROOT))
    try:
        yield
    finally:
        sys.path.remove(str(_ROOT))
        _set_aside.update(_take_out(shadowed))
        sys.modules.update(theirs)


@contextmanager
def own_package(package: str) -> Iterator[None]:
    """Only this name is ours inside, for a library that imports it by name."""
    ours, theirs = import_own(package), sys.modules.get(package)
    sys.modules[package] = ours
    try:
        yield
    finally:
        del sys.modules[package]
        sys.modules.update({package: theirs} if theirs else {})


def import_own(name: str) -> ModuleType:
    """From now on, the import statements in our files find our modules, and no others do."""
    if any(map(_is_shadowed, _PACKAGES)):
        _find("common.user_code.import_hook").add(_redirect)
    return _find(name)


def _find(name: str) -> ModuleType:
    top = name.partition(".")[0]
    return _load(name) if top in _PACKAGES and _is_shadowed(top) else importlib.import_module(name)


def _is_ours(file: object) -> bool:
    return isinstance(file, str) and any(map(Path(file).resolve().is_relative_to, _FOLDERS))


def _redirect(name: str, importer: Mapping[str, Any], members: Sequence[str]) -> ModuleType | None:
    top = name.partition(".")[0]
    if not (top in _PACKAGES and _is_ours(importer.get("__file__")) and _is_shadowed(top)):
        return None
    module = _load(name)
    for member in members:
        if not hasattr(module, member):
            _load(f"{name}.{member}")
    return module if members else _load(top)


def _load(name: str) -> ModuleType:
    """Our module. It goes into `sys.modules` only under a name that cannot be the user's."""
    with _loading:
        above, _, last = name.rpartition(".")
        parent = _load(above) if above else None
        if name in _set_aside:
            return _set_aside[name]
        if _is_ours(getattr(sys.modules.get(name), "__file__", None)):
            return _set_aside.setdefault(name, sys.modules[name])
        folders = getattr(parent, "__path__", []) if above else [str(_ROOT)]
        spec = PathFinder.find_spec(name, folders)
        if spec is None or spec.loader is None:
            raise ModuleNotFoundError(f"relayfl has no module {name!r}", name=name)
        module = _set_aside[name] = module_from_spec(spec)
        if above and not _could_be_theirs(name):
            sys.modules[name] = module
        try:
            spec.loader.exec_module(module)
        except BaseException:
            if sys.modules.get(name) is _set_aside.pop(name):
                del sys.modules[name]
            raise
        if parent:
            setattr(parent, last, module)
        return module


def _could_be_theirs(name: str) -> bool:
    top, second = name.split(".")[:2]
    folders = getattr(_spec_of(top), "submodule_search_locations", None) or ()
    return PathFinder.find_spec(second, list(folders)) is not None
