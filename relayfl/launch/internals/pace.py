"""Shorten a SuperNode's pauses during a run. Flower's add up to 4 s for each message."""

import os
import time
from functools import partial
from types import SimpleNamespace
from typing import Any

from flwr.supernode import start_client_internal as loop

from relayfl.launch.internals import require

_FLOWERS_POLL_S = 3  # of the SuperLink; its shorter pauses wait for the node's own ClientApp
_POLL_S, _WAIT_S = 0.2, 0.02
_BRISK_FOR_S = 60
"""A node polls briskly for this long after a message, and then as seldom as Flower's."""


def quicken(wake_tasks: int) -> None:
    """Patch the SuperNode's loop. The pipe `wake_tasks` gets a byte for each task to take."""
    require(loop, "time", "_push_messages", "pull_objects")
    push_messages = loop._push_messages
    brisk_until_s = time.monotonic() + _BRISK_FOR_S

    def await_reply(**arguments: Any) -> None:
        nonlocal brisk_until_s
        os.write(wake_tasks, b".")
        push_messages(**arguments)
        brisk_until_s = time.monotonic() + _BRISK_FOR_S

    def sleep(seconds: float) -> None:
        if seconds < _FLOWERS_POLL_S:
            seconds = _WAIT_S
        elif time.monotonic() < brisk_until_s:
            seconds = _POLL_S
        time.sleep(seconds)

    vars(loop).update(
        time=SimpleNamespace(**vars(time) | {"sleep": sleep}),
        _push_messages=await_reply,
        # A node often hears of a message while the ES still uploads it.
        pull_objects=partial(vars(loop)["pull_objects"], initial_backoff=_WAIT_S),
    )
