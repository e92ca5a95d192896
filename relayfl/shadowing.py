"""Import our packages even if the user has a server.py, client.py or common.py of their own.

There are two ways, for two kinds of caller. `own_packages` gives those names to us in the whole
process, for the length of a call. Libraries that import by name, such as pickle and Hydra, and
child processes then find ours too. `import_own` leaves the names with the user, whose other threads
may need them: Flower's simulation imports and pickles the ClientApp while the ServerApp runs.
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
_our_modules: dict[str, ModuleType] = {}
"""Our modules are kept here, by name, while the user's modules hold those names."""
_loading = threading.RLock()


def _spec_of(package: str) -> ModuleSpec | None:
    try:
        return find_spec(package)
    except ValueError:  # imported, but not from a file
        return None


def _is_shadowed(package: str) -> bool:
    """Return whether importing this name would give anything other than our package."""
    spec = _spec_of(package)
    return not (spec and spec.origin) or Path(spec.origin).resolve().parent != _ROOT / package


def _pop_modules(packages: list[str]) -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}


@contextmanager
def own_packages() -> Iterator[None]:
    """Make our packages' names refer to ours inside the block, and to the user's again after it."""
    shadowed = [package for package in _PACKAGES if _is_shadowed(package)]
    if not shadowed:
        yield
        return
    theirs = _pop_modules(shadowed)
    sys.modules.update(_our_modules)
    sys.path.insert(0, str(_ROOT))
    try:
        yield
    finally:
        sys.path.remove(str(_ROOT))
        _our_modules.update(_pop_modules(shadowed))
        sys.modules.update(theirs)


def import_own(name: str) -> ModuleType:
    """Import one of our modules, and leave the user's modules of the same names in place.

    From then on, import statements in our files find our modules, and all others find the user's.
    """
    if any(map(_is_shadowed, _PACKAGES)):
        _find("common.user_code.import_hook").add(_redirect)
    return _find(name)


def _find(name: str) -> ModuleType:
    top = name.partition(".")[0]
    return _load(name) if top in _PACKAGES and _is_shadowed(top) else importlib.import_module(name)


def _is_ours(file: object) -> bool:
    return isinstance(file, str) and any(map(Path(file).resolve().is_relative_to, _FOLDERS))


def _redirect(name: str, importer: Mapping[str, Any], members: Sequence[str]) -> ModuleType | None:
    """Resolve an import in one of our files to our module. Return None for any other import."""
    top = name.partition(".")[0]
    if not (top in _PACKAGES and _is_ours(importer.get("__file__")) and _is_shadowed(top)):
        return None
    module = _load(name)
    for member in members:
        if not hasattr(module, member):
            _load(f"{name}.{member}")
    return module if members else _load(top)


def _load(name: str) -> ModuleType:
    """Load one of our modules. It enters `sys.modules` only if its name cannot be the user's."""
    with _loading:
        parent_name, _, last = name.rpartition(".")
        parent = _load(parent_name) if parent_name else None
        if name in _our_modules:
            return _our_modules[name]
        if _is_ours(getattr(sys.modules.get(name), "__file__", None)):
            return _our_modules.setdefault(name, sys.modules[name])
        folders = getattr(parent, "__path__", []) if parent else [str(_ROOT)]
        spec = PathFinder.find_spec(name, folders)
        if spec is None or spec.loader is None:
            raise ModuleNotFoundError(f"relayfl has no module {name!r}", name=name)
        module = _our_modules[name] = module_from_spec(spec)
        if parent and not _could_be_theirs(name):
            sys.modules[name] = module
        try:
            spec.loader.exec_module(module)
        except BaseException:
            if sys.modules.get(name) is _our_modules.pop(name):
                del sys.modules[name]
            raise
        if parent:
            setattr(parent, last, module)
        return module


def _could_be_theirs(name: str) -> bool:
    top, second = name.split(".")[:2]
    folders = getattr(_spec_of(top), "submodule_search_locations", None) or ()
    return PathFinder.find_spec(second, list(folders)) is not None
