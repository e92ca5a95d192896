"""A wrapped app: the user's strategy as the wrapper sees it, with its settings and its floor."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from common.blas import one_blas_thread
from common.errors import InputError
from relayfl.wrapper.options import FlowerLog, settings_for
from relayfl.wrapper.places import Places
from server.records.folder import RunFolder


@dataclass
class WrappedApp:
    """What all runs of one wrapper share."""

    name: str
    overrides: Sequence[str]
    averaged: bool
    relaying: str
    """A sentence on whether relays average, and why."""
    weight_key: str
    flops_per_sample: float | None
    roll_call: bool

    def __post_init__(self) -> None:
        flops = self.flops_per_sample
        if flops is not None and not (isinstance(flops, Real) and 0 < flops < math.inf):
            raise InputError(f"flops_per_sample={flops!r}: must be a number above 0")
        self._log = FlowerLog()
        with self.our_turn():
            self.settings = settings_for(self.overrides, self.averaged)
            self.places = Places(self.settings, self.roll_call)
        if self.settings.out:
            RunFolder.check_free(Path(self.settings.out), resumable=False)

    @contextmanager
    def our_turn(self) -> Iterator[None]:
        """Set the process up for our code. The user's code runs outside, as its owner set it up."""
        with self._log.listening(), one_blas_thread():
            yield
