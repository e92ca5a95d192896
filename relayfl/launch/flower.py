"""Drive Flower's own programs: start a SuperLink, submit an app to it, and follow the run."""

import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import psutil
import tomli_w

from common.protocol.credentials import SECRET, read_secret
from common.settings import Settings
from relayfl.launch import internals
from relayfl.launch.internals.flower_cli import CONNECTION, log_in
from relayfl.launch.keys import make_secret
from relayfl.launch.processes import Processes, free_port, listens, wait_until
from server.records.folder import RunFolder

_POLL_S = 0.05
_PORT_TRIES = 3


def _own_secret(processes: Processes) -> Path:
    """Return the file with the secret of a SuperLink that has no key folder."""
    if not (path := processes.home / SECRET).exists():
        make_secret([path])
    return path


def superlink_command(host: str, port: int, flags: Sequence[object]) -> list[object]:
    """Return the command that starts a SuperLink behind our gate."""
    return internals.command("superlink", "--host", host, "--port", port, *flags)


class SuperLink:
    """A SuperLink on a free loopback port. It begins to start at once; see `wait`."""

    def __init__(self, processes: Processes, flags: Sequence[object]) -> None:
        secret = [] if "--secret-file" in flags else ["--secret-file", _own_secret(processes)]
        self._processes, self._flags = processes, [*flags, *secret]
        self._start()

    def _start(self) -> None:
        self._port = free_port()
        command = superlink_command("127.0.0.1", self._port, self._flags)
        self.process = self._processes.start(command)

    def wait(self, timeout_s: float) -> str:
        """Wait until the SuperLink is up, and return its address."""
        for tries_left in reversed(range(_PORT_TRIES)):  # a parallel job may take the port first
            if _comes_up(self.process, self._port, timeout_s):
                return f"127.0.0.1:{self._port}"
            if self.process.poll() is None or not tries_left:
                break
            self._start()
        raise self._processes.failure("Flower's SuperLink did not start")


def _comes_up(process: subprocess.Popen[bytes], port: int, timeout_s: float) -> bool:
    """Return whether this process, and no other, listens on the port in time."""

    def is_ours() -> bool:
        try:
            children = psutil.Process(process.pid).children()
            return any(c.laddr.port == port for child in children for c in child.net_connections())
        except psutil.Error:
            return False

    def is_up() -> bool:
        return listens(f"127.0.0.1:{port}") and is_ours()

    wait_until(lambda: process.poll() is not None or is_up(), timeout_s)
    return is_up()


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
    programs: Sequence[subprocess.Popen[bytes]],
    settings: Settings,
    folder: RunFolder,
    refresh: Callable[[], object],
    is_done: Callable[[], bool],
) -> str | None:
    """Wait for a ServerApp until `is_done`. If it stops or hangs before that, return why.

    The ServerApp plays a run in `folder`, and `refresh` is called all the while.
    """
    # The ServerApp has deadlines of its own. This one is for when it is itself stuck.
    runtime, candidates = settings.runtime, settings.network.drawn
    patience_s = 2 * runtime.start_timeout_s + (candidates + 1) * runtime.reply_timeout_s

    last_round, deadline_s = None, 0.0
    while not is_done() and all(program.poll() is None for program in programs):
        before, last_round = last_round, folder.last_round()
        if last_round != before:
            deadline_s = time.monotonic() + patience_s
        elif time.monotonic() > deadline_s:
            return f"no round ended for {patience_s:g} s"
        time.sleep(_POLL_S)
        refresh()
    refresh()
    return None if is_done() else "Flower stopped before the last round"
