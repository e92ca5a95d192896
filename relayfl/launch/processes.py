"""Child processes that never outlive us."""

import os
import socket
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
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
    """Those that this process may use, under a container's CPU quota too."""
    from joblib import cpu_count  # `plan` does without it

    return cpu_count()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def environment(home: Path) -> dict[str, str]:
    """For Flower's programs: no telemetry, no installs, and a Flower home of their own."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    ours = {"PATH": path, "FLWR_HOME": str(home / "flwr")}
    # Our own packages first: the user's path may hold a server.py, client.py or common.py.
    if theirs := os.environ.get("PYTHONPATH"):
        folders = [str(Path(folder).absolute()) for folder in theirs.split(os.pathsep)]
        ours["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[2]), *folders])
    ours |= _no_proxy(os.environ, "127.0.0.1,localhost")
    return _FAST | dict(os.environ) | _QUIET | ours


def _no_proxy(variables: Mapping[str, str], hosts: str) -> dict[str, str]:
    """Clients differ in which spelling they read, so both get all the hosts."""
    names = ("no_proxy", "NO_PROXY")
    listed = ",".join([*(variables.get(name, "") for name in names), hosts]).split(",")
    known = dict.fromkeys(filter(None, map(str.strip, listed)))
    return dict.fromkeys(names, "*" if "*" in known else ",".join(known))


class Processes:
    """Starts commands under a keeper, with their output in one log, and stops them on exit."""

    def __init__(
        self, home: Path, log: Path | None, extra: Mapping[str, str] | None = None
    ) -> None:
        self.home, self.log = home, log
        self.environment = environment(home) | dict(extra or {})
        self._output = log.open("ab") if log else None
        self._first_log: Path | None = None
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
            with suppress(OSError), self._output:  # a full disk is for the run to report
                self._output.write(self._first_log.read_bytes() if self._first_log else b"")
        if (complaint := self.home / COMPLAINT_FILE).exists():  # the cause of whatever else failed
            raise RunError(complaint.read_text("utf-8"))

    def log_to(self, log: Path) -> None:
        """For what starts from now on. What the earlier processes say is appended at the end."""
        assert self._output is not None and self._first_log is None
        self._output.close()
        self._first_log, self.log, self._output = self.log, log, log.open("ab")

    def reach_directly(self, address: str) -> None:
        """Our traffic to `host:port` must not take a detour through the user's web proxy."""
        self.environment |= _no_proxy(self.environment, address.rpartition(":")[0].strip("[]"))

    def start(self, command: Sequence[object]) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("keeper.py")), *map(str, command)],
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
        """Whether the command succeeded in time."""
        process = self.start(command)
        wait_until(lambda: process.poll() is not None, timeout_s)
        return process.poll() == 0

    def failure(self, what: str) -> RunError:
        return RunError(f"{what}; see {self.log}" if self.log else what)


def _end_session(keeper_pid: int) -> None:
    """What a killed keeper leaves behind is still in its session."""
    for _ in range(3):  # a process may fork as it is killed
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == keeper_pid:
                    process.kill()


def wait_until(ready: Callable[[], object], timeout_s: float, poll_s: float = 0.1) -> bool:
    deadline_s = time.monotonic() + timeout_s
    while not ready():
        if time.monotonic() > deadline_s:
            return False
        time.sleep(poll_s)
    return True


def listens(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
    except (OSError, ValueError, OverflowError):
        return False
    return True
