"""Replace some methods of someone else's object, for a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Hooks:
    """These hooks leave the object's class and identity alone.

    While they are off, nothing of ours is on the object.
    """

    def __init__(self, owner: object, **methods: Callable[..., Any]) -> None:
        self._own, self._methods = vars(owner), methods
        self._hidden: dict[str, Any] | None = None

    def switch(self, on: bool) -> None:
        if on and self._hidden is None:
            self._hidden = {name: self._own[name] for name in self._methods if name in self._own}
            self._own.update(self._methods)
        elif not on and self._hidden is not None:
            for name in self._methods:
                self._own.pop(name, None)
            self._own.update(self._hidden)
            self._hidden = None

    @contextmanager
    def switched(self, on: bool) -> Iterator[None]:
        was_on = self._hidden is not None
        self.switch(on)
        try:
            yield
        finally:
            self.switch(was_on)
