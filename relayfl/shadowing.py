"""Find our packages even beside the user's own server.py, client.py or common.py."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

_ROOT = Path(__file__).resolve().parents[1]
_PACKAGES = ("common", "server", "client", "relay", "conf")
_set_aside: dict[str, ModuleType] = {}


def _is_shadowed(package: str) -> bool:
    spec = find_spec(package)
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
