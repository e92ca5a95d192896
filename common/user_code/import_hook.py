"""Hook `import`, so that a name which both we and the user have resolves to the right module."""

import builtins
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

Redirect = Callable[[str, Mapping[str, Any], Sequence[str]], ModuleType | None]
"""A redirect takes a module's name, the importer's globals and the names imported from it.

It returns the module, or None to leave the import to Python.
"""
_redirects: list[Redirect] = []


def add(redirect: Redirect) -> None:
    """Let `redirect` see every absolute import from now on, and install the hook if need be."""
    if redirect not in _redirects:
        _redirects.append(redirect)
    # A hook never changes what it falls back on, so no order of hooks can form a loop.
    if getattr(builtins.__import__, "func", None) is not _import:
        builtins.__import__ = partial(_import, builtins.__import__)


def remove(redirect: Redirect) -> None:
    """Stop using `redirect`. With the last one, the hook goes too, unless another hook wraps it."""
    if redirect in _redirects:
        _redirects.remove(redirect)
    hook = builtins.__import__
    if not _redirects and isinstance(hook, partial) and hook.func is _import:
        builtins.__import__ = hook.args[0]


def _import(
    fallback: Callable[..., ModuleType],
    name: str,
    globals: Mapping[str, Any] | None = None,
    locals: Mapping[str, Any] | None = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> ModuleType:
    for redirect in _redirects if level == 0 else ():
        if module := redirect(name, globals or {}, fromlist or ()):
            return module
    return fallback(name, globals, locals, fromlist, level)
