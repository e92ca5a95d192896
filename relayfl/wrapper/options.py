"""Apply the settings to someone else's app, and write the wrapper's messages to Flower's log."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flwr.common import log as flower_log

from common.errors import log
from common.settings import Settings, flat, unset
from relayfl.config.compose import compose_settings
from relayfl.config.overrides import wrapper_ignores
from relayfl.terminal.console import SayOnce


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


class FlowerLog(SayOnce):
    def __init__(self) -> None:
        super().__init__(_tell_flower)

    @contextmanager
    def listening(self) -> Iterator[None]:
        level, propagate = log.level, log.propagate
        log.addHandler(self)
        log.setLevel(logging.INFO)
        log.propagate = False
        try:
            yield
        finally:
            log.removeHandler(self)
            log.setLevel(level)
            log.propagate = propagate


def _tell_flower(level: int, message: str) -> None:
    flower_log(level, "relayfl: %s", message.encode(errors="replace").decode())
