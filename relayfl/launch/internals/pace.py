"""Make a SuperNode quick during a run, and quiet while it waits.

Flower's pauses add up to 4 s for each message, and shorter ones would fill a slow link with
polls. So the node asks the SuperLink to hold each poll, and keeps its connections open.
"""

import os
import ssl
import time
from functools import partial
from types import SimpleNamespace
from typing import Any

import httpx
from flwr.proto.fleet_pb2 import PullMessagesRequest
from flwr.supercore.protobuf.client import ProtobufRequestContext
from flwr.supernode import fleet_http_connection
from flwr.supernode import start_client_internal as loop
from flwr.supernode.fleet_http_client import FleetHttpClient

from relayfl.launch.internals import HOLD_HEADER, KEEP_OPEN_S, require

_FLOWERS_POLL_S = 3  # of the SuperLink; its shorter pauses wait for the node's own ClientApp
_POLL_S, _WAIT_S = 0.2, 0.02
_BRISK_FOR_S = 60
"""If the SuperLink is too old to hold polls, a node polls briskly for this long after a message,
and then as seldom as Flower's."""


class _QuietClient(FleetHttpClient):
    """This is a SuperNode's client of the SuperLink, which asks for its polls to be held."""

    are_polls_held = False

    def __init__(self, base_url: str, *, verify: ssl.SSLContext | bool | str, **rest: Any) -> None:
        super().__init__(base_url, verify=verify, **rest)
        require(self, "_client")
        with self._client as flowers:
            limits = httpx.Limits(keepalive_expiry=KEEP_OPEN_S)
            self._client = httpx.Client(verify=verify, timeout=flowers.timeout, limits=limits)
        self._client.headers.clear()  # the SuperLink reads none of httpx's own

    def _send(self, context: ProtobufRequestContext, *, stream: bool = False) -> httpx.Response:
        if not isinstance(context.message, PullMessagesRequest):
            return super()._send(context, stream=stream)
        context.request.headers[HOLD_HEADER] = "1"
        answer = super()._send(context, stream=stream)
        _QuietClient.are_polls_held = HOLD_HEADER in answer.headers
        return answer


def quicken(wake_tasks: int) -> None:
    """Patch the SuperNode's loop. The pipe `wake_tasks` gets a byte for each task to take."""
    require(loop, "time", "_push_messages", "pull_objects")
    require(fleet_http_connection, "FleetHttpClient")
    require(FleetHttpClient, "_send")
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
        elif _QuietClient.are_polls_held:
            seconds = 0
        elif time.monotonic() < brisk_until_s:
            seconds = _POLL_S
        time.sleep(seconds)

    vars(fleet_http_connection).update(FleetHttpClient=_QuietClient)
    vars(loop).update(
        time=SimpleNamespace(**vars(time) | {"sleep": sleep}),
        _push_messages=await_reply,
        # A node may hear of a message while the ES still uploads it.
        pull_objects=partial(vars(loop)["pull_objects"], initial_backoff=_WAIT_S),
    )
