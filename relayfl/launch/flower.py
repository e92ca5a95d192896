"""Flower's own programs: start a SuperLink, submit the app to it, and follow the run."""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import psutil
import tomli_w

from common.errors import RunError
from common.protocol.credentials import SECRET, read_secret
from common.protocol.messages import Presence, unpack
from common.settings import Settings
from common.state.manifest import Manifest, manifest_to_json
from relayfl.launch import internals
from relayfl.launch.internals.flower_cli import CONNECTION, log_in
from relayfl.launch.keys import make_secret
from relayfl.launch.processes import Processes, free_port, listens, wait_until
from relayfl.terminal.advice import resume_hint
from relayfl.terminal.progress import RunProgress
from server.records.folder import RunFolder

_POLL_S = 0.1
_PORT_TRIES = 3


def _own_secret(processes: Processes) -> Path:
    """For a SuperLink without a key folder."""
    if not (path := processes.home / SECRET).exists():
        make_secret([path])
    return path


def superlink_command(host: str, port: int, flags: Sequence[object]) -> list[object]:
    return internals.command("superlink", "--host", host, "--port", port, *flags)


class SuperLink:
    """One on a free loopback port. It starts at once, and `wait` says when it is up."""

    def __init__(self, processes: Processes, flags: Sequence[object]) -> None:
        secret = [] if "--secret-file" in flags else ["--secret-file", _own_secret(processes)]
        self._processes, self._flags = processes, [*flags, *secret]
        self._start()

    def _start(self) -> None:
        self._port = free_port()
        command = superlink_command("127.0.0.1", self._port, self._flags)
        self.process = self._processes.start(command)

    def wait(self, timeout_s: float) -> str:
        """Its address."""
        for tries_left in reversed(range(_PORT_TRIES)):  # a parallel job may take the port first
            if _comes_up(self.process, self._port, timeout_s):
                return f"127.0.0.1:{self._port}"
            if self.process.poll() is None or not tries_left:
                break
            self._start()
        raise self._processes.failure("Flower's SuperLink did not start")


def _comes_up(process: subprocess.Popen[bytes], port: int, timeout_s: float) -> bool:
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
    """`flwr run` on a bundle that only names the apps, since every role has relayfl installed."""
    components = {"serverapp": server_app, "clientapp": client_app}
    app = {"publisher": "relayfl", "components": components, "config": dict(config)}
    about = {"name": "relayfl", "version": "1.0.0", "description": "", "license": ""}
    project = {"project": about, "tool": {"flwr": {"app": app}}}
    bundle = processes.home / "app"
    bundle.mkdir(exist_ok=True)
    (bundle / "pyproject.toml").write_text(tomli_w.dumps(project), "utf-8")
    return processes.start([*flwr, "run", bundle, CONNECTION, "--stream", *flags])


def ask_about_data(
    processes: Processes, settings: Settings, count: int, folder: Path
) -> list[Presence]:
    """Wait for `count` nodes to describe their data. The SuperLink must see `folder` too."""
    answers, error_file = folder / ".answers", folder / "error.txt"
    answers.unlink(missing_ok=True)
    error_file.unlink(missing_ok=True)
    config: dict[str, object] = {"settings": manifest_to_json(Manifest(settings)), "count": count}
    config |= {"answers-file": answers.as_uri(), "error-file": error_file.as_uri()}
    job = submit(processes, "server.app:app", "client.app:app", config)
    patience_s = 2 * settings.runtime.start_timeout_s + settings.runtime.reply_timeout_s
    wait_until(
        lambda: answers.exists() or _has_text(error_file) or job.poll() is not None, patience_s
    )
    if not answers.exists():
        reason = error_file.read_text("utf-8") if error_file.exists() else ""
        raise processes.failure(reason.strip() or "Flower stopped before the nodes had answered")
    lines = answers.read_bytes().splitlines()
    answers.unlink()
    return [unpack(Presence, [line]) for line in lines]


def _has_text(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def play(
    processes: Processes,
    folder: RunFolder,
    error_file: Path,
    superlink: subprocess.Popen[bytes] | None,
    flags: Sequence[str] = (),
    testbed: bool = False,
    flwr: Sequence[object] = ("flwr",),
) -> None:
    """Submit the run, and show its progress until it ends."""
    error_file.unlink(missing_ok=True)
    # As URIs, since Flower carries only Unicode and a path may have other bytes.
    config = {"folder": folder.path.as_uri(), "testbed": testbed, "error-file": error_file.as_uri()}
    job = submit(processes, "server.app:app", "client.app:app", config, flags, flwr)
    watched = [job] if superlink is None else [job, superlink]
    with RunProgress(folder) as progress:
        reason = follow_job(processes, watched, error_file, folder.settings, progress)
    if reason:
        raise RunError(f"{reason}\nThe log is {processes.log}.{resume_hint(folder)}")


class Progress(Protocol):
    finished: bool

    def refresh(self) -> bool:
        """True if another round has ended."""


def follow_job(
    processes: Processes,
    watched: Sequence[subprocess.Popen[bytes]],
    error_file: Path,
    settings: Settings,
    progress: Progress,
) -> str | None:
    """Wait for a ServerApp. Returns why it stopped, if that was before it had finished."""
    # The ServerApp has deadlines of its own. This one is for when it is itself stuck.
    runtime, candidates = settings.runtime, settings.network.drawn
    patience_s = 2 * runtime.start_timeout_s + (candidates + 1) * runtime.reply_timeout_s

    def has_ended() -> bool:
        return any(process.poll() is not None for process in watched) or _has_text(error_file)

    while not progress.finished and not has_ended():
        if not wait_until(lambda: progress.refresh() or has_ended(), patience_s, _POLL_S):
            raise processes.failure(f"no round ended for {patience_s:g} s")
    progress.refresh()
    if progress.finished:
        return None
    reason = error_file.read_text("utf-8") if error_file.exists() else ""
    return reason or "Flower stopped before the last round"
