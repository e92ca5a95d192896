"""Hold a node's poll at the SuperLink until there is a message for it: a long poll."""

import asyncio
from collections import defaultdict
from contextlib import suppress
from http import HTTPStatus

from flwr.proto.fleet_pb2 import PullMessagesRequest
from flwr.proto.message_pb2 import PushObjectRequest
from flwr.proto.runtime_pb2 import PushAppMessagesRequest
from flwr.server.superlink.linkstate.in_memory_linkstate import InMemoryLinkState
from flwr.supercore.inflatable.inflatable_object import iterate_object_tree
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from relayfl.launch.internals import HOLD_HEADER

HOLD_S = 20
"""A poll is held this long at most. A SuperNode gives up on an answer after 30 s."""


class HeldPolls:
    """This middleware delays the empty answer to a poll until the node's next message is whole.

    The answer stays empty, and the node then polls again. Flower hands out a message only once,
    so it must not go into a connection that may have died during the wait. A held poll takes no
    thread, and a poll without `HOLD_HEADER` is answered at once.
    """

    def __init__(self, app: ASGIApp, state: InMemoryLinkState) -> None:
        self._app, self._state = app, state
        self._wakers: dict[int, asyncio.Event] = defaultdict(asyncio.Event)
        self._missing: dict[int, set[str]] = {}
        """These are the parts of each waiting node's message that the ES has yet to upload."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_when_due(event: Message) -> None:
            if event["type"] == "http.response.start" and event["status"] == HTTPStatus.OK:
                await self._before_answer(scope, MutableHeaders(scope=event))
            await send(event)

        await self._app(scope, receive, send_when_due)

    async def _before_answer(self, scope: Scope, headers: MutableHeaders) -> None:
        """Hold a poll, or note an upload. Flower has checked and handled the request by now."""
        request, answer = map(scope["state"].get, ("protobuf_request", "protobuf_response"))
        if isinstance(request, PullMessagesRequest) and HOLD_HEADER in Headers(scope=scope):
            headers[HOLD_HEADER] = "1"
            if not answer.messages_list:
                await self._hold(request.node.node_id)
        elif isinstance(request, PushAppMessagesRequest):
            to_upload = set(answer.objects_to_push)
            for message, tree in zip(
                request.messages_list, request.message_object_trees, strict=True
            ):
                if message.metadata.dst_node_id in self._wakers:
                    parts = {part.object_id for part in iterate_object_tree(tree)}
                    self._missing[message.metadata.dst_node_id] = parts & to_upload
            self._wake_ready_nodes()
        elif isinstance(request, PushObjectRequest):
            for parts in self._missing.values():
                parts.discard(request.object_id)
            self._wake_ready_nodes()

    async def _hold(self, node: int) -> None:
        # Flower also answers with nothing when it drops a broken message ahead of a good one.
        queued = [message.metadata for message in list(self._state.message_ins_store.values())]
        if not any(each.dst_node_id == node and not each.delivered_at for each in queued):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wakers[node].wait(), HOLD_S)

    def _wake_ready_nodes(self) -> None:
        for node in [node for node, parts in self._missing.items() if not parts]:
            del self._missing[node]
            self._wakers.pop(node).set()
