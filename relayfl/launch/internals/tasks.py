"""Take a Flower server's tasks, and run each in a fork of a process that has its imports done.

This stands in for Flower's SuperExec. That one imports Flower anew for every message, which takes
longer than training does, and it puts each task's token on a command line, for any user to read.
"""

import gc
import os
import select
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import NoReturn

import httpx
from flwr.common.constant import SubStatus
from flwr.proto.runtime_pb2 import AcquireTaskRequest, PushTaskOutputRequest
from flwr.supercore.constant import TASK_TOKEN_HEADER, TASK_TYPE_TO_COMMAND, TaskType
from flwr.supercore.protobuf.client import ProtobufCall, ProtobufRequestContext
from flwr.supercore.retry import make_simple_http_retry_invoker
from flwr.supercore.runtime import RuntimeHttpClient

_POLL_S = 0.5
_TASKS = (TaskType.CLIENT_APP, TaskType.SERVER_APP, TaskType.SIMULATION)
_KILLED = PushTaskOutputRequest(sub_status=SubStatus.FAILED, details="The task was killed.")


class _Signer:
    """This interceptor adds headers to each request."""

    def __init__(self, headers: dict[str, str]) -> None:
        self.headers = headers

    def intercept(self, context: ProtobufRequestContext, call_next: ProtobufCall) -> httpx.Response:
        context.request.headers.update(self.headers)
        return call_next(context)


def start_forks(*servers: Callable[[], NoReturn], on_exit: Callable[[], object]) -> None:
    """Run each server in a fork, and call `on_exit` when one of them ends.

    Call this once the port is bound, and before any thread has started. The forks then hold the
    port too, so that nobody else can take it while they would call it.
    """

    def watch(pid: int) -> None:
        os.waitpid(pid, 0)
        on_exit()

    for pid in [os.fork() or serve() for serve in servers]:
        threading.Thread(target=watch, args=(pid,), daemon=True).start()


def take_tasks(
    address: str, authority: str | None, secret: str, alarms: Sequence[int] = ()
) -> NoReturn:
    """Poll for tasks, and fork for each. A byte on one of the pipes `alarms` ends a pause."""
    pem = Path(authority).read_bytes() if authority else None
    client = partial(RuntimeHttpClient.from_server_address, address, not authority, pem)
    bearer = _Signer({"authorization": f"Bearer {secret}"})
    server = client([bearer], retry_invoker=make_simple_http_retry_invoker())
    flags = ["--runtime-api-address", address, "--parent-pid", str(os.getpid())]
    flags += ["--root-certificates", authority] if authority else ["--insecure"]
    scripts = entry_points(group="console_scripts")  # once: this reads every installed package
    tokens: dict[int, str] = {}
    gc.freeze()  # so that a fork's collector leaves the shared pages alone
    while True:
        offer = server.AcquireTask(AcquireTaskRequest(supported_task_types=_TASKS))
        if offer.token:
            if (pid := os.fork()) == 0:
                script = scripts[TASK_TYPE_TO_COMMAND[TaskType(offer.task.type)]]
                _run(script, [*flags, "--token", offer.token])
            tokens[pid] = offer.token
        for alarm in select.select(alarms, [], [], _POLL_S)[0]:
            os.read(alarm, 1024)
        while tokens and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            token = tokens.pop(ended[0])
            if os.WIFSIGNALED(ended[1]):  # Flower would take a minute to notice
                # This is refused if the task had finished.
                signer = _Signer({TASK_TOKEN_HEADER: token})
                with client([signer]) as task, suppress(httpx.HTTPError):
                    task.PushTaskOutput(_KILLED)


def _run(script: EntryPoint, flags: list[str]) -> NoReturn:
    """Run one of Flower's console scripts in this process, and exit."""
    sys.argv = [script.name, *flags]
    if script.name == "flwr-clientapp":
        _exit_at_once_after(script.load())
    nowhere = os.open(os.devnull, os.O_WRONLY)  # the output goes to the job, through Flower
    for stream in (sys.stdout, sys.stderr):
        os.dup2(nowhere, stream.fileno())
    sys.exit(script.load()())


def _exit_at_once_after(main: Callable[[], object]) -> NoReturn:
    """Call `main`, and exit without Python's clean-up, which would copy every shared page."""
    code = 0
    try:
        main()
    except SystemExit as ending:
        code = 1 if ending.code else 0
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)
