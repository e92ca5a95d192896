"""Play a run on Flower's deployment runtime."""

import re
import ssl
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from common.data.on_nodes.membership import floor_names, local_sources, with_schema
from common.errors import InputError, log
from common.files import writing_to
from common.protocol.credentials import AUTHORITY, SECRET, identity, key_file, read_secret
from common.protocol.messages import Presence, unpack
from common.settings import Settings, changed
from common.state.manifest import Manifest, manifest_to_json
from common.wording import counted, listed
from relayfl.launch.flower import Play, SuperLink, connect, follow, submit
from relayfl.launch.internals import WARNINGS_ROUTE
from relayfl.launch.internals.flower_cli import CONNECTION
from relayfl.launch.keys import make_keys
from relayfl.launch.processes import Processes, listens
from relayfl.launch.roles import register_nodes, superlink_flags
from relayfl.launch.scratch import scratch_folder
from relayfl.terminal.console import say
from server.records.folder import RunFolder

MAX_TESTBED_NODES = 100
_NODE_MEMORY_BYTES = 700_000_000
_CALL_TIMEOUT_S = 20


@dataclass(frozen=True)
class Remote:
    """This is the address of a testbed that is already up, and the job's key folder for it."""

    superlink: str
    keys: Path


def check_testbed(settings: Settings, remote: Remote | None) -> None:
    """Raise InputError if the run does not fit the testbed, or a remote one does not answer."""
    nodes, runtime = settings.network.nodes, settings.runtime
    room = nodes if remote else psutil.virtual_memory().total // _NODE_MEMORY_BYTES
    most = min(room, MAX_TESTBED_NODES)
    if nodes > most:
        raise InputError(f"network.nodes={nodes}: this testbed has room for {most}; use `run`")
    if runtime.child_timeout_s >= runtime.reply_timeout_s:
        raise InputError("runtime.child_timeout_s must be below runtime.reply_timeout_s")
    if remote:
        _check_superlink(remote)


def _check_superlink(remote: Remote) -> None:
    """Pass on a SuperLink's warnings. Raise InputError unless it accepts the job's keys."""
    authority, secret = key_file(remote.keys, AUTHORITY), read_secret(remote.keys / SECRET)
    where = f"--superlink {remote.superlink}"
    if not listens(remote.superlink):
        raise InputError(f"{where}: nothing listens at this host:port")
    try:
        answer = httpx.get(
            f"https://{remote.superlink}{WARNINGS_ROUTE}",
            headers={"authorization": f"Bearer {secret}"},
            verify=ssl.create_default_context(cafile=authority),
            trust_env=False,
            timeout=_CALL_TIMEOUT_S,
        )
    except (httpx.HTTPError, httpx.InvalidURL, ssl.SSLError) as error:
        raise InputError(f"{where} does not answer to --keys {remote.keys}: {error}") from None
    if answer.status_code == httpx.codes.UNAUTHORIZED:
        raise InputError(f"{where} has another {SECRET} than --keys {remote.keys}; copy its own")
    unguarded = [f"{where} is open to anyone who reaches it; upgrade relayfl there"]
    for warning in answer.json() if answer.is_success else unguarded:
        log.warning(warning)


def start_secure_superlink(
    processes: Processes, nodes: int, timeout_s: float
) -> tuple[subprocess.Popen[bytes], str, Path]:
    """Make keys and start a SuperLink on loopback. Return it, its address and the keys."""
    keys = processes.home / "keys"
    make_keys(keys, nodes)
    superlink = SuperLink(processes, superlink_flags(keys / "superlink"))
    address = superlink.wait(timeout_s)
    register_nodes(processes, address, keys / "superlink")
    return superlink.process, address, keys


class Testbed:
    """This is the testbed for the run in `path`: a remote one, or else our own on loopback.

    Nothing starts before it is needed. A remote SuperLink must see `path` too.
    """

    def __init__(self, path: Path, remote: Remote | None) -> None:
        self._path, self._remote, self._log = path, remote, path / "flower.log"
        self._stack = ExitStack()
        self._processes: Processes | None = None
        self._superlink: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Play:
        return self._play

    def __exit__(self, failure: object, *_: object) -> None:
        with self._stack:
            if self._remote and self._processes:
                if failure:
                    self._stop_remote_run(self._processes)
                with suppress(InputError):  # if it is gone, the run has said so
                    _check_superlink(self._remote)

    def agreed(self, settings: Settings) -> Manifest:
        """Ask the nodes about their data, and return the manifest with their common schema."""
        if self._remote and (settings.data.folder or settings.data.function):
            raise InputError(
                "with data.on_nodes, each node's --data says what it reads: "
                "drop data.folder and data.function"
            )
        names, count = floor_names(settings), settings.network.nodes
        if not self._remote:
            count = len(local_sources(Manifest(settings)))
        elif names and "network.nodes" not in settings.origin.given:
            count = len(names)
        check_testbed(changed(settings, {"network.nodes": count}), self._remote)
        RunFolder.check_free(self._path)
        answers = self._ask_about_data(Manifest(settings), count)

        profiles = {answer.node: answer.profile for answer in answers if answer.profile}
        if bare := [identity(answer.node) for answer in answers if not answer.profile]:
            if not profiles:
                raise InputError("data.on_nodes needs nodes that were started with --data")
            log.warning(f"{listed(bare)}: started without --data.")
        free = [identity(key) for key in range(count) if key not in profiles]
        return with_schema(
            Manifest(settings), list(profiles.values()), free[: max(count - len(profiles), 0)]
        )

    def _ask_about_data(self, manifest: Manifest, count: int) -> list[Presence]:
        """Wait for `count` nodes to describe their data."""
        answers = self._path / ".answers"
        answers.unlink(missing_ok=True)
        say(f"Waiting for {counted(count, 'node')} to describe their data.")
        config = {"settings": manifest_to_json(manifest), "count": count}
        config["answers-file"] = answers.as_uri()
        self._run_server_app(manifest, config, answers.exists)
        lines = answers.read_bytes().splitlines()
        answers.unlink()
        return [unpack(Presence, [line]) for line in lines]

    def _play(self, folder: RunFolder, has_finished: Callable[[], bool]) -> None:
        config = {"folder": folder.path.as_uri(), "testbed": True}
        self._run_server_app(folder.manifest, config, has_finished)

    def _run_server_app(
        self, manifest: Manifest, config: dict[str, object], is_done: Callable[[], bool]
    ) -> None:
        """Follow the ServerApp until `is_done`. Raise RunError if it fails before that."""
        processes = self._started(manifest)
        error_file = (self._path if self._remote else processes.home) / "error.txt"
        error_file.unlink(missing_ok=True)
        # Paths go as URIs, since Flower carries only Unicode and a path may have other bytes.
        config = config | {"error-file": error_file.as_uri()}
        run = submit(processes, "server.app:app", "client.app:app", config)
        programs = [run, self._superlink] if self._superlink else [run]
        reason = follow(programs, manifest.settings, RunFolder(self._path), error_file, is_done)
        if not is_done():
            said = error_file.read_text("utf-8") if error_file.exists() else ""
            raise processes.failure(said.strip() or str(reason))

    def _started(self, manifest: Manifest) -> Processes:
        """Return the processes, after starting the testbed or connecting to it if need be."""
        if self._processes:
            return self._processes
        flags = [] if self._remote else _node_flags(manifest)
        with writing_to(f"out={self._path}"):
            self._path.mkdir(parents=True, exist_ok=True)
        scratch = self._stack.enter_context(scratch_folder())
        processes = Processes(Path(scratch), self._log, {"TMPDIR": scratch})
        self._processes = self._stack.enter_context(processes)
        if self._remote:
            connect(processes, self._remote.superlink, key_file(self._remote.keys, AUTHORITY))
            return processes
        timeout_s = manifest.settings.runtime.start_timeout_s
        self._superlink, address, keys = start_secure_superlink(processes, len(flags), timeout_s)
        for node, own in enumerate(flags):
            command = [sys.executable, "-m", "relayfl", "node", "--keys", keys / identity(node)]
            state = RunFolder(self._path).memory.folder
            processes.start([*command, "--superlink", address, "--state", state, *own])
        return processes

    def _stop_remote_run(self, processes: Processes) -> None:
        """Stop the run on a remote SuperLink, which would otherwise go on with it."""
        said = self._log.read_text(errors="replace")
        if runs := re.findall(r"started run (\d+)", said):
            processes.run(["flwr", "stop", runs[-1], CONNECTION], _CALL_TIMEOUT_S)


def _node_flags(manifest: Manifest) -> list[list[str]]:
    """Return the flags of `relayfl node` for each node on loopback."""
    settings = manifest.settings
    if not settings.data.on_nodes:
        return [[] for _ in range(settings.network.nodes)]
    return [[f"--data={each.reference}", f"--name={each.name}"] for each in local_sources(manifest)]
