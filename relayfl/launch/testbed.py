"""Play a run on Flower's deployment runtime."""

import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

from common.credentials import AUTHORITY, identity, key_file
from common.errors import InputError
from common.settings import Settings
from relayfl.launch.flower import CONNECTION, connect, play, start_superlink
from relayfl.launch.keys import make_keys
from relayfl.launch.processes import Processes, listens, scratch_folder, wait_until
from relayfl.launch.roles import register_nodes, superlink_flags
from server.run_folder import RunFolder

MAX_TESTBED_NODES = 100
_NODE_MEMORY_BYTES = 700_000_000
_STOP_TIMEOUT_S = 20


@dataclass(frozen=True)
class Remote:
    """A testbed that is already up."""

    superlink: str
    keys: Path


def check_testbed(settings: Settings, remote: Remote | None) -> None:
    nodes, runtime = settings.network.nodes, settings.runtime
    room = nodes if remote else psutil.virtual_memory().total // _NODE_MEMORY_BYTES
    if nodes > min(room, MAX_TESTBED_NODES):
        most = min(room, MAX_TESTBED_NODES)
        raise InputError(f"network.nodes={nodes}: this testbed has room for {most}; use `run`")
    if runtime.child_timeout_s >= runtime.reply_timeout_s:
        raise InputError("runtime.child_timeout_s must be below runtime.reply_timeout_s")
    if remote:
        key_file(remote.keys, AUTHORITY)
        if not listens(remote.superlink):
            raise InputError(f"--superlink {remote.superlink}: nothing listens at this host:port")


def start_secure_superlink(
    processes: Processes, nodes: int, timeout_s: float
) -> tuple[subprocess.Popen[bytes], str, Path]:
    """Fresh keys, and a SuperLink on loopback that knows them; also its address and the keys."""
    keys = processes.home / "keys"
    make_keys(keys, nodes)
    superlink, address = start_superlink(processes, superlink_flags(keys / "superlink"), timeout_s)
    register_nodes(processes, address, keys / "superlink")
    return superlink, address, keys


def play_on_loopback(folder: RunFolder) -> None:
    nodes, timeout_s = folder.settings.network.nodes, folder.settings.runtime.start_timeout_s
    with (
        scratch_folder() as scratch,
        Processes(Path(scratch), folder.path / "flower.log", {"TMPDIR": scratch}) as processes,
    ):
        superlink, address, keys = start_secure_superlink(processes, nodes, timeout_s)
        for node in range(nodes):
            processes.start(
                [
                    *(sys.executable, "-m", "relayfl", "node", "--keys", keys / identity(node)),
                    *("--superlink", address, "--listen", "127.0.0.1:0"),
                    *("--state", folder.memory.folder),
                ]
            )
        play(processes, folder, processes.home / "error.txt", superlink, testbed=True)


def play_remotely(folder: RunFolder, remote: Remote) -> None:
    """The SuperLink must see the run folder at the same path."""
    log = folder.path / "flower.log"
    with scratch_folder() as scratch, Processes(Path(scratch), log) as processes:
        connect(processes, remote.superlink, key_file(remote.keys, AUTHORITY))
        try:
            play(processes, folder, folder.path / "error.txt", None, testbed=True)
        except BaseException:
            # The SuperLink is not ours to stop, and would otherwise go on with the run.
            if runs := re.findall(r"started run (\d+)", log.read_text(errors="replace")):
                stop = processes.start(["flwr", "stop", runs[-1], CONNECTION])
                wait_until(lambda: stop.poll() is not None, _STOP_TIMEOUT_S)
            raise
