"""Start child processes that never outlive this one."""

import os
import socket
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Self

import psutil

from common.errors import RunError
from relayfl.launch.internals import COMPLAINT_FILE

_STOP_TIMEOUT_S = 15
_QUIET = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "PYTHONUNBUFFERED": "1",
    "PYTHONSAFEPATH": "1",
    "NO_COLOR": "1",
}
_FAST = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Ray's log of tasks, which nothing here reads, would keep 4 kB for each message.
    "RAY_task_events_report_interval_ms": "0",
    # Otherwise glibc hands each batch's activations back to the kernel, and faults them in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
}


def cores() -> int:
    """Return how many cores this process may use, also under a container's CPU quota."""
    from joblib import cpu_count  # `plan` does without it

    return cpu_count()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def environment(home: Path) -> dict[str, str]:
    """Return the variables for Flower's programs: no telemetry, no installs, their own home."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    ours = {"PATH": path, "FLWR_HOME": str(home / "flwr")}
    # Our own packages first: the user's path may hold a server.py, client.py or common.py.
    if theirs := os.environ.get("PYTHONPATH"):
        folders = [str(Path(folder).absolute()) for folder in theirs.split(os.pathsep)]
        ours["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[2]), *folders])
    ours |= _no_proxy(os.environ, "127.0.0.1,localhost")
    return _FAST | dict(os.environ) | _QUIET | ours


def _no_proxy(variables: Mapping[str, str], hosts: str) -> dict[str, str]:
    """Add the hosts to both spellings of NO_PROXY, since clients differ in which they read."""
    names = ("no_proxy", "NO_PROXY")
    listed = ",".join([*(variables.get(name, "") for name in names), hosts]).split(",")
    known = dict.fromkeys(filter(None, map(str.strip, listed)))
    return dict.fromkeys(names, "*" if "*" in known else ",".join(known))


class Processes:
    """This runs commands with one log. Each runs under a reaper, until the `with` block ends."""

    def __init__(
        self, home: Path, log: Path | None, extra: Mapping[str, str] | None = None
    ) -> None:
        self.home, self.log = home, log
        self.environment = environment(home) | dict(extra or {})
        self._output = log.open("ab") if log else None
        self._started: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._started:
            assert process.stdin is not None
            process.stdin.close()
        for process in self._started:
            try:
                process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                with suppress(psutil.Error):
                    for straggler in psutil.Process(process.pid).children(recursive=True):
                        straggler.kill()
                process.kill()
                process.wait(_STOP_TIMEOUT_S)
            if process.returncode < 0:
                _end_session(process.pid)
        if self._output:
            self._output.close()
        if (complaint := self.home / COMPLAINT_FILE).exists():  # the cause of whatever else failed
            raise RunError(complaint.read_text("utf-8"))

    def reach_directly(self, address: str) -> None:
        """Keep the traffic to `host:port` from taking a detour through the user's web proxy."""
        self.environment |= _no_proxy(self.environment, address.rpartition(":")[0].strip("[]"))

    def start(self, command: Sequence[object]) -> subprocess.Popen[bytes]:
        """Start a command in the background, and return its reaper."""
        process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("reaper.py")), *map(str, command)],
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=self._output,
            cwd=self.home,  # Ray puts this folder on its workers' import path
            env=self.environment,
            start_new_session=True,  # Ctrl-C is for the launcher, which then stops the rest
        )
        self._started.append(process)
        return process

    def run(self, command: Sequence[object], timeout_s: float) -> bool:
        """Run a command, and return whether it succeeded in time."""
        process = self.start(command)
        wait_until(lambda: process.poll() is not None, timeout_s)
        return process.poll() == 0

    def failure(self, what: str) -> RunError:
        """Return an error that says what happened, and where the log is."""
        return RunError(f"{what}\nThe log is {self.log}." if self.log else what)


def _end_session(reaper_pid: int) -> None:
    """Kill what a killed reaper has left behind, which is still in its session."""
    for _ in range(3):  # a process may fork as it is killed
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == reaper_pid:
                    process.kill()


@cache
def exit_with_parent(parent_pid: int) -> None:
    """End this process as soon as its parent has died, even by `kill -9`."""

    def watch() -> None:
        while os.getppid() == parent_pid:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def wait_until(ready: Callable[[], object], timeout_s: float, poll_s: float = 0.1) -> bool:
    """Poll `ready` until it is true, and return False if the time runs out first."""
    deadline_s = time.monotonic() + timeout_s
    while not ready():
        if time.monotonic() > deadline_s:
            return False
        time.sleep(poll_s)
    return True


def listens(address: str) -> bool:
    """Return whether something accepts connections at `host:port`."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
    except (OSError, ValueError, OverflowError):
        return False
    return True
