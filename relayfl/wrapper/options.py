"""What the settings mean for someone else's app, and how the wrapper speaks in Flower's log."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flwr.common import log as flower_log

from common.settings import Settings, flat, unset
from relayfl.config.compose import compose_settings
from relayfl.config.idle import is_idle
from relayfl.shadowing import own_package
from relayfl.terminal.console import SayOnce

_LOGGERS = ("common.wireless", "common.tables", "server.round", "server.scheduling", "relayfl")

log = logging.getLogger(__name__)


def settings_for(overrides: Sequence[str], averaged: bool) -> Settings:
    """Settings without effect are named, and go back to their defaults."""
    with own_package("conf"):
        settings = compose_settings(overrides)
    values = flat(settings)
    idle = [key for key in values if is_idle(key) and settings.was_set(key)]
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
        """Not to `server` or `common` as a whole, which may be the user's loggers."""
        before = [(each, each.level, each.propagate) for each in map(logging.getLogger, _LOGGERS)]
        for logger, _, _ in before:
            logger.addHandler(self)
            logger.setLevel(logging.INFO)
            logger.propagate = False
        try:
            yield
        finally:
            for logger, level, propagate in before:
                logger.removeHandler(self)
                logger.setLevel(level)
                logger.propagate = propagate


def _tell_flower(level: int, message: str) -> None:
    flower_log(level, "relayfl: %s", message.encode(errors="replace").decode())
