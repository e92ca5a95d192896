"""Drive Flower's own programs: start a SuperLink, submit an app to it, and follow the run."""

import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil
import tomli_w

from common.protocol.credentials import SECRET, read_secret
from common.settings import Settings
from relayfl.launch import internals
from relayfl.launch.internals import local_address
from relayfl.launch.internals.flower_cli import CONNECTION, log_in
from relayfl.launch.keys import make_secret
from relayfl.launch.processes import Processes, free_port, listens, wait_until
from server.records.folder import RunFolder

Play = Callable[[RunFolder, Callable[[], bool]], None]
"""A runtime plays a run with such a function, and all the while asks whether it has finished."""
Programs = list[subprocess.Popen[bytes]]
_POLL_S = 0.05
_PORT_TRIES = 3


def _own_secret(processes: Processes) -> Path:
    """Return the file with the secret of a SuperLink that has no key folder."""
    if not (path := processes.home / SECRET).exists():
        make_secret([path])
    return path


class SuperLink:
    """This SuperLink begins to start at once. Without a `port`, it takes a free one."""

    def __init__(
        self, processes: Processes, flags: Sequence[object], host: str = "127.0.0.1", port: int = 0
    ) -> None:
        secret = [] if "--secret-file" in flags else ["--secret-file", _own_secret(processes)]
        self._command = internals.command("superlink", "--host", host, *flags, *secret)
        self._processes, self._host, self._given_port = processes, host, port
        self._start()

    def _start(self) -> None:
        self._port = self._given_port or free_port()
        self.process = self._processes.start([*self._command, "--port", self._port])

    def wait(self, timeout_s: float) -> str:
        """Wait until the SuperLink is up, and return its address on this machine."""
        tries = 1 if self._given_port else _PORT_TRIES  # a parallel job may take a free port first
        for tries_left in reversed(range(tries)):
            wait_until(lambda: self.process.poll() is not None or self._is_up(), timeout_s)
            if self._is_up():
                return local_address(self._host, self._port)
            if self.process.poll() is None or not tries_left:
                break
            self._start()
        raise self._processes.failure("Flower's SuperLink did not start")

    def _is_up(self) -> bool:
        """Return whether this SuperLink, and no other program, listens on the port."""
        with suppress(psutil.Error):
            children = psutil.Process(self.process.pid).children()
            return listens(local_address(self._host, self._port)) and any(
                c.laddr.port == self._port for child in children for c in child.net_connections()
            )
        return False


def connect(processes: Processes, address: str, authority: Path | None = None) -> None:
    """Tell Flower's command line where the SuperLink is, and the secret beside `authority`."""
    processes.reach_directly(address)
    security = {"root-certificates": str(authority)} if authority else {"insecure": True}
    config = {"superlink": {"default": CONNECTION, CONNECTION: {"address": address, **security}}}
    home = Path(processes.environment["FLWR_HOME"])
    home.mkdir(parents=True, exist_ok=True)
    (home / "config.toml").write_text(tomli_w.dumps(config), "utf-8")
    secret = read_secret(authority.with_name(SECRET) if authority else _own_secret(processes))
    log_in(home, address, secret)


def submit(
    processes: Processes,
    server_app: str,
    client_app: str,
    config: Mapping[str, object],
    flags: Sequence[str] = (),
    flwr: Sequence[object] = ("flwr",),
) -> subprocess.Popen[bytes]:
    """Start `flwr run` on a bundle that only names the apps, as every role has relayfl."""
    components = {"serverapp": server_app, "clientapp": client_app}
    app = {"publisher": "relayfl", "components": components, "config": dict(config)}
    about = {"name": "relayfl", "version": "1.0.0", "description": "", "license": ""}
    project = {"project": about, "tool": {"flwr": {"app": app}}}
    bundle = processes.home / "app"
    bundle.mkdir(exist_ok=True)
    (bundle / "pyproject.toml").write_text(tomli_w.dumps(project), "utf-8")
    return processes.start([*flwr, "run", bundle, CONNECTION, "--stream", *flags])


def follow(
    programs: Programs, settings: Settings, run: RunFolder, answer: Path, poll: Callable[[], object]
) -> str | None:
    """Wait until a ServerApp writes to the file `answer`, or until `poll` returns true.

    If the programs stop first, or no round of `run` ends for too long, return what happened.
    """
    # The ServerApp has deadlines of its own. This one is for when it is itself stuck.
    runtime, candidates = settings.runtime, settings.network.drawn
    patience_s = 2 * runtime.start_timeout_s + (candidates + 1) * runtime.reply_timeout_s
    last_round, deadline_s = None, 0.0
    while True:
        # In this order, so that `poll` has seen all that was written before the end.
        has_stopped = any(program.poll() is not None for program in programs)
        has_answered = answer.exists() and answer.stat().st_size > 0
        if poll() or has_answered:
            return None
        if has_stopped:
            return "Flower stopped before the last round"
        before, last_round = last_round, run.last_round()
        if last_round != before:
            deadline_s = time.monotonic() + patience_s
        elif time.monotonic() > deadline_s:
            return f"no round ended for {patience_s:g} s"
        time.sleep(_POLL_S)
