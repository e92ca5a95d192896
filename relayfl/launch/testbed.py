"""Play a run on Flower's deployment runtime."""

import re
import ssl
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from common.errors import InputError, log
from common.protocol.credentials import AUTHORITY, SECRET, identity, key_file, read_secret
from common.settings import Settings
from relayfl.launch.flower import SuperLink, connect, play
from relayfl.launch.internals import WARNINGS_ROUTE
from relayfl.launch.internals.flower_cli import CONNECTION
from relayfl.launch.keys import make_keys
from relayfl.launch.processes import Processes, listens
from relayfl.launch.roles import register_nodes, superlink_flags
from relayfl.launch.scratch import scratch_folder
from server.records.folder import RunFolder

MAX_TESTBED_NODES = 100
_NODE_MEMORY_BYTES = 700_000_000
_CALL_TIMEOUT_S = 20


@dataclass(frozen=True)
class Remote:
    """A testbed that is already up."""

    superlink: str
    keys: Path


def check_testbed(settings: Settings, remote: Remote | None) -> None:
    nodes, runtime = settings.network.nodes, settings.runtime
    room = nodes if remote else psutil.virtual_memory().total // _NODE_MEMORY_BYTES
    most = min(room, MAX_TESTBED_NODES)
    if nodes > most:
        raise InputError(f"network.nodes={nodes}: this testbed has room for {most}; use `run`")
    if runtime.child_timeout_s >= runtime.reply_timeout_s:
        raise InputError("runtime.child_timeout_s must be below runtime.reply_timeout_s")
    if remote:
        _hear_superlink(remote)


def _hear_superlink(remote: Remote) -> None:
    """Pass on its warnings. Raises InputError unless it answers, and accepts the job's keys."""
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
    """Fresh keys, and a SuperLink on loopback that knows them; also its address and the keys."""
    keys = processes.home / "keys"
    make_keys(keys, nodes)
    superlink = SuperLink(processes, superlink_flags(keys / "superlink"))
    address = superlink.wait(timeout_s)
    register_nodes(processes, address, keys / "superlink")
    return superlink.process, address, keys


def play_on_loopback(folder: RunFolder) -> None:
    nodes, timeout_s = folder.settings.network.nodes, folder.settings.runtime.start_timeout_s
    with (
        scratch_folder() as scratch,
        Processes(Path(scratch), folder.path / "flower.log", {"TMPDIR": scratch}) as processes,
    ):
        superlink, address, keys = start_secure_superlink(processes, nodes, timeout_s)
        for node in range(nodes):
            command = [sys.executable, "-m", "relayfl", "node", "--keys", keys / identity(node)]
            processes.start([*command, "--superlink", address, "--state", folder.memory.folder])
        play(processes, folder, processes.home / "error.txt", superlink, testbed=True)


def play_remotely(folder: RunFolder, remote: Remote) -> None:
    """The SuperLink must see the run folder at the same path."""
    output = folder.path / "flower.log"
    with scratch_folder() as scratch, Processes(Path(scratch), output) as processes:
        connect(processes, remote.superlink, key_file(remote.keys, AUTHORITY))
        try:
            play(processes, folder, folder.path / "error.txt", None, testbed=True)
        except BaseException:
            # The SuperLink is not ours to stop, and would otherwise go on with the run.
            if runs := re.findall(r"started run (\d+)", output.read_text(errors="replace")):
                processes.run(["flwr", "stop", runs[-1], CONNECTION], _CALL_TIMEOUT_S)
            raise
        finally:
            with suppress(InputError):  # if it is gone, the run has said so
                _hear_superlink(remote)
