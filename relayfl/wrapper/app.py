"""Describe a wrapped app: the user's strategy as the wrapper sees it, its settings and
its floor.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

from common.blas import one_blas_thread
from common.errors import InputError
from relayfl.wrapper.options import FlowerLog, settings_for
from relayfl.wrapper.places import Places
from server.records.folder import RunFolder


class WrappedApp:
    """What all runs of one wrapper share. `facts` name the strategy, and say if relays average."""

    def __init__(
        self,
        overrides: Sequence[str],
        facts: dict[str, str],
        averaged: bool,
        weight_key: str,
        flops: float | None,
        roll_call: bool,
    ) -> None:
        if flops is not None and not (isinstance(flops, Real) and 0 < flops < math.inf):
            raise InputError(f"flops_per_sample={flops!r}: must be a number above 0")
        self.facts, self.averaged, self.weight_key = facts, averaged, weight_key
        self.flops_per_sample, self._log = flops, FlowerLog()
        with self.our_turn():
            self.settings = settings_for(overrides, averaged)
            self.places = Places(self.settings, roll_call)
        if self.settings.out:
            RunFolder.check_free(Path(self.settings.out), resumable=False)

    @contextmanager
    def our_turn(self) -> Iterator[None]:
        """Set the process up for our code. The user's code runs outside, as its owner set it up."""
        with self._log.listening(), one_blas_thread():
            yield
