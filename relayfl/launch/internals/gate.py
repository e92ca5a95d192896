"""Put a gate in front of a Flower server's routes, which refuses all that it does not know."""

import hmac
import socket
from http import HTTPStatus

import uvicorn
from flwr.supercore.constant import TASK_TOKEN_HEADER
from flwr.supercore.corestate import CoreState
from flwr.supercore.error import ApiErrorCode
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from relayfl.launch.internals import KEEP_OPEN_S

NO_SECRET = "this needs the job's secret"
_RUNTIME, _TAKE_TASK = "/v1/runtime/", "/v1/runtime/acquire-task"


class Gate:
    """This ASGI app admits the secret's holder to every route, and a running task to its own.

    It decides on the headers alone, since Flower reads a body of any size before it checks.
    """

    def __init__(self, app: ASGIApp, state: CoreState, secret: str) -> None:
        self._app, self._tasks = app, state
        self._bearer = f"Bearer {secret}".encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refused = None if scope["type"] == "lifespan" else self.check(scope)
        await (refused or self._app)(scope, receive, send)

    def check(self, scope: Scope) -> JSONResponse | None:
        """Return the refusal for a request, or None if it is admitted."""
        path, headers = scope["path"], Headers(scope=scope)
        if hmac.compare_digest(headers.get("authorization", "").encode(), self._bearer):
            return None
        token = headers.get(TASK_TOKEN_HEADER)
        is_for_tasks = path.startswith(_RUNTIME) and path != _TAKE_TASK
        if is_for_tasks and token and self._tasks.get_task_by_token(token):
            return None
        return refusal(NO_SECRET)


def refusal(why: str, status: int = HTTPStatus.UNAUTHORIZED) -> JSONResponse:
    """Return a response in Flower's form of an error, which its programs show to their user."""
    return JSONResponse({"code": ApiErrorCode.RUNTIME_AUTHENTICATION_FAILED, "detail": why}, status)


def listen(host: str, port: int) -> socket.socket:
    host = host.strip("[]")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, backlog=2048)


def serve(
    gate: Gate, port: socket.socket, certificate: str | None = None, key: str | None = None
) -> None:
    """Serve the gate on an open socket, with TLS if there is a certificate."""
    options = uvicorn.Config(
        gate,
        ssl_certfile=certificate,
        ssl_keyfile=key,
        ws="none",
        timeout_keep_alive=2 * KEEP_OPEN_S,  # so that it never closes one as a node reuses it
        server_header=False,
        date_header=False,
        log_level="error",  # a stranger's requests must not fill the log
        access_log=False,
    )
    uvicorn.Server(options).run([port])
