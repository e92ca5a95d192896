"""Cache what is read from the user's files, which may change between two runs."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
_entries: dict[Hashable, tuple[object, Any]] = {}


def cached(slot: Hashable, key: object, compute: Callable[[], T], refresh: bool = False) -> T:
    """Return the value that `slot` holds for `key`, and compute it if there is none.

    A slot holds one value, so a new key frees the old one. `refresh` computes it in any case.
    """
    entries = _entries
    entry = entries.get(slot)
    if refresh or entry is None or entry[0] != key:
        entry = None  # so that two data sets are never in memory at once
        entries.pop(slot, None)
        entry = entries[slot] = key, compute()
    return entry[1]


@contextmanager
def fresh_cache() -> Iterator[None]:
    """Give the block an empty cache, as a new process would have, and drop it afterwards."""
    global _entries  # not a ContextVar: a run's threads share the cache
    outer, _entries = _entries, {}
    try:
        yield
    finally:
        _entries = outer
