"""Limit what a SuperNode may do at the SuperLink."""

from base64 import b64decode
from datetime import UTC, datetime
from http import HTTPStatus

from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_HEADER, TIMESTAMP_TOLERANCE
from flwr.proto.fleet_pb2 import PushMessagesRequest
from flwr.server.superlink.linkstate import LinkState
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER, NodeStatus
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from relayfl.launch.internals import TRIED_WITH
from relayfl.launch.internals.gate import Gate, refusal
from relayfl.terminal.console import say

_CALLS = (
    "activate-node deactivate-node send-node-heartbeat pull-messages push-messages get-run "
    "get-fab push-object pull-object confirm-message-received"
)
NODE_ROUTES = frozenset(f"/v1/fleet/{call}" for call in _CALLS.split())
_SIGN_ON = "/v1/fleet/activate-node"
_PUSH = "/v1/fleet/push-messages"
_MOST_AHEAD_S = SYSTEM_TIME_TOLERANCE
_MOST_BEHIND_S = TIMESTAMP_TOLERANCE + SYSTEM_TIME_TOLERANCE


class FleetGate(Gate):
    """This gate also admits registered keys to a SuperNode's routes.

    Flower then checks the signature. Where Flower would refuse a node without giving the reason,
    this gate refuses it first, and gives the reason.
    """

    def __init__(self, app: ASGIApp, state: LinkState, secret: str) -> None:
        super().__init__(app, state, secret)
        self._nodes = state
        self.wrong_clocks: dict[int, str] = {}
        """This holds a warning for the user about each node that is refused for its clock."""

    def check(self, scope: Scope) -> JSONResponse | None:
        if (refused := super().check(scope)) is None or scope["path"] not in NODE_ROUTES:
            return refused
        headers, signs_on = Headers(scope=scope), scope["path"] == _SIGN_ON
        try:
            key = b64decode(headers[FLEET_HTTP_PUBLIC_KEY_HEADER])
            ahead = datetime.fromisoformat(headers[TIMESTAMP_HEADER]) - datetime.now(UTC)
        except (KeyError, TypeError, ValueError):
            return refusal("this needs a node's key")
        if (node := self._nodes.get_node_id_by_public_key(key)) is None:
            why = "the SuperLink does not know this key: it is starting, or has another set"
        elif signs_on and self._nodes.get_node_info(node_ids=[node], statuses=[NodeStatus.ONLINE]):
            why = "this node is still signed on: it has just crashed, or runs elsewhere too"
        elif not (why := self._check_clock(node, ahead.total_seconds())):
            return None
        # On a 401 a SuperNode stops without a word. It is started again, and then shows this.
        return refusal(why, HTTPStatus.CONFLICT if signs_on else HTTPStatus.UNAUTHORIZED)

    def _check_clock(self, node: int, ahead_s: float) -> str:
        """Return why the node's clock is too far off, or "" if it is not."""
        if -_MOST_BEHIND_S < ahead_s < _MOST_AHEAD_S:
            self.wrong_clocks.pop(node, None)
            return ""
        name = self._nodes.get_node_info(node_ids=[node])[0].name
        why = (
            f"the clock of {name} is {abs(ahead_s):.0f} s "
            f"{'ahead of' if ahead_s > 0 else 'behind'} the SuperLink's, and Flower admits at most "
            f"{_MOST_AHEAD_S} s ahead or {_MOST_BEHIND_S} s behind; set both clocks by NTP"
        )
        if node not in self.wrong_clocks:
            say(f"warning: {why}")
        self.wrong_clocks[node] = why
        return why


class OwnRepliesOnly:
    """This middleware refuses a message that a node sends in another's name.

    Flower takes a node's word for who sent a message, even if it says "the SuperLink".
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app, request = self._app, scope.get("state", {}).get("protobuf_request")
        if isinstance(request, PushMessagesRequest):
            senders = {message.metadata.src_node_id for message in request.messages_list}
            if senders - {request.node.node_id}:
                app = refusal("a node may only send in its own name")
        elif scope.get("path") == _PUSH:
            app = refusal(f"the SuperLink cannot check who sent this: pip install {TRIED_WITH}")
        await app(scope, receive, send)
