"""Describe a wrapped app: the user's strategy as the wrapper sees it, its settings and
its floor.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

from flwr.common import log as flower_log

from common.blas import one_blas_thread
from common.errors import InputError, log
from common.settings import Settings, flat, unset
from relayfl.config.compose import compose_settings
from relayfl.config.overrides import wrapper_ignores
from relayfl.terminal.console import SayOnce
from relayfl.wrapper.places import Places
from server.records.folder import RunFolder


class WrappedApp:
    """This is what all runs of one wrapper share.

    `facts` name the strategy, and say if relays average.
    """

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
        self.flops_per_sample, self._log = flops, SayOnce(_tell_flower)
        with self.our_turn():
            self.settings = settings_for(overrides, averaged)
            self.places = Places(self.settings, roll_call)
        if self.settings.out:
            RunFolder.check_free(Path(self.settings.out), resumable=False)

    @contextmanager
    def our_turn(self) -> Iterator[None]:
        """Set the process up for our code. The user's code runs outside, as its owner set it up."""
        level, propagate = log.level, log.propagate
        log.addHandler(self._log)
        log.setLevel(logging.INFO)
        log.propagate = False
        try:
            with one_blas_thread():
                yield
        finally:
            log.removeHandler(self._log)
            log.setLevel(level)
            log.propagate = propagate


def _tell_flower(level: int, message: str) -> None:
    flower_log(level, "relayfl: %s", message.encode(errors="replace").decode())


def settings_for(overrides: Sequence[str], averaged: bool) -> Settings:
    """Compose a wrapped app's settings.

    Keys without effect are named, and go back to their defaults.
    """
    settings = compose_settings(overrides)
    values = flat(settings)
    idle = [key for key in values if wrapper_ignores(key) and settings.was_set(key)]
    is_priced = settings.has_board or settings.train.steps
    if is_priced and "train.batch_size" in idle:
        idle.remove("train.batch_size")
    if idle:
        named = ", ".join(f"{key}={values[key]}" for key in idle)
        log.warning("No effect under OverRelays, where the app and its strategy decide: %s.", named)
    if settings.stragglers.late == "defer" and not averaged:
        log.warning(
            "Late updates are dropped: stragglers.late=defer would average two of a node's."
        )
        idle.append("stragglers.late")
    return unset(settings, idle)
