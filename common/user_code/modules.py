"""Import a user's file as Python would, although `common`, `server` and `client` are taken.

The user's folders go last on the path. If something else then hides a module in one of them, that
module is imported under another name, and only imports in the user's files resolve to it.
"""

import importlib
import importlib.util
import pkgutil
import sys
import sysconfig
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from common.caching import fresh_cache
from common.user_code import import_hook

OUR_NAMES = ("common", "server", "client", "relay", "conf")
_OURS = [Path(__file__).resolve().parents[2] / name for name in (*OUR_NAMES, "relayfl")]
_INSTALLED = [Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "scripts")]
_hidden: dict[str, list[Path]] = {}
"""This maps each hidden module's name to the user's folders that have a module of that name."""


def is_users(file: str | None) -> bool:
    """Return whether a file is the user's, which means that it is neither ours nor a library's."""
    if not file or file.startswith("<frozen"):
        return False
    path = Path(file).resolve()
    is_library = {"site-packages", "dist-packages"} & set(path.parts)
    return not is_library and not any(map(path.is_relative_to, _OURS + _INSTALLED))


def add_folder(folder: Path) -> None:
    """Make a user's folder importable, and note which of its modules something else hides."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    if (folder / "relayfl" / "shadowing.py").exists():  # a checkout: those names are ours
        return
    names = {found.name for found in pkgutil.iter_modules([str(folder)])}
    names |= {name for name in OUR_NAMES if any((folder / name).glob("*.py"))}
    for name in names - sys.stdlib_module_names - {"__main__", "__init__"}:
        if not _resolves_to(name, folder) and folder not in _hidden.setdefault(name, []):
            _hidden[name].append(folder)
    if _hidden:
        import_hook.add(_redirect)


def _resolves_to(name: str, folder: Path) -> bool:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return False
    origin = Path(spec.origin).resolve() if spec and spec.origin else None
    return origin is not None and origin.parent in (folder, folder / name)


def _package_of(folder: Path) -> str:
    """Return the name of a synthetic package whose modules are those in `folder`."""
    name = f"relayfl_user_{zlib.crc32(bytes(folder)):x}"
    if name not in sys.modules:
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules[name] = importlib.util.module_from_spec(spec)
    return name


def import_from(folder: Path, name: str) -> ModuleType:
    """Import the module `name` from a user's folder, even if another module has that name."""
    add_folder(folder)
    is_plain = _resolves_to(name.partition(".")[0], folder)
    return importlib.import_module(name if is_plain else f"{_package_of(folder)}.{name}")


def _redirect(name: str, importer: Mapping[str, Any], members: Sequence[str]) -> ModuleType | None:
    top = name.partition(".")[0]
    folder = _folder_meant(top, importer) if top in _hidden else None
    if folder is None:
        return None
    package = _package_of(folder)
    module = __import__(f"{package}.{name}", fromlist=members)
    return module if members else sys.modules[f"{package}.{top}"]


def _folder_meant(name: str, importer: Mapping[str, Any]) -> Path | None:
    """Return the nearest folder above the importing file that has a module of this name."""
    file = importer.get("__file__")
    if not file:  # a notebook's cell
        return _hidden[name][-1] if importer.get("__name__") == "__main__" else None
    path = Path(file).resolve()
    # A datasets.py that imports datasets means the library.
    above = [f for f in _hidden[name] if path.is_relative_to(f) and path != f / f"{name}.py"]
    return max(above, key=lambda f: len(f.parts)) if above and is_users(file) else None


def execute(path: Path, working_folder: Path) -> ModuleType:
    """Run the file anew, as a member of its package, so that relative imports work too."""
    root = path.parent
    while (root / "__init__.py").exists() and root.name.isidentifier():
        root = root.parent
    add_folder(root)
    add_folder(working_folder)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    if root == path.parent and root.is_relative_to(working_folder):
        is_dotted = all(map(str.isidentifier, root.relative_to(working_folder).parts))
        root = working_folder if is_dotted else root
    dotted = ".".join(path.parent.relative_to(root).parts)
    package = import_from(root, dotted).__name__ if dotted else _package_of(root)
    name = f"{package}._{zlib.crc32(bytes(path)):x}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # From the source: cached bytecode misses an edit of the same length within a second.
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def undone_afterwards() -> Iterator[None]:
    """Unload the user's modules and restore `sys.path` when the block ends.

    The caller's process goes on, and its files may change before the next run.
    """
    path, modules = list(sys.path), set(sys.modules)
    try:
        with fresh_cache():
            yield
    finally:
        import_hook.remove(_redirect)
        _hidden.clear()
        sys.path[:] = path
        for name in sys.modules.keys() - modules:
            file = str(vars(sys.modules[name]).get("__file__")) if sys.modules[name] else ""
            is_source = file.endswith(".py") and Path(file).is_absolute()
            if name.startswith("relayfl_user_") or (is_source and is_users(file)):
                del sys.modules[name]
