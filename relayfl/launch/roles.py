"""The testbed's long-running roles: the SuperLink, and a node."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from cryptography import x509

from common.credentials import AUTHORITY, CERTIFICATE, FLOWER_KEY, KEY, Credentials, key_file
from common.errors import InputError, RunError
from relayfl.console import say
from relayfl.launch import warm
from relayfl.launch.flower import CONNECTION, connect
from relayfl.launch.keys import NODE_KEYS
from relayfl.launch.processes import Processes, free_port, listens, scratch_folder, wait_until

_START_TIMEOUT_S = 180
_RESTART_PAUSE_S = 5
# `flwr supernode register` for each key, in one process, since starting it takes seconds.
_REGISTER = f"""
import sys
from flwr.cli.app import app
for key in sys.argv[1:]:
    if app(["supernode", "register", key, "{CONNECTION}"], standalone_mode=False):
        sys.exit(1)
"""


def superlink_flags(keys: Path) -> list[object]:
    return [
        "--enable-supernode-auth",
        *("--ssl-ca-certfile", key_file(keys, AUTHORITY)),
        *("--ssl-certfile", key_file(keys, CERTIFICATE)),
        *("--ssl-keyfile", key_file(keys, KEY)),
    ]


def register_nodes(processes: Processes, address: str, keys: Path) -> None:
    """Tell the SuperLink which SuperNodes may connect."""
    connect(processes, address, key_file(keys, AUTHORITY))
    public_keys = sorted(key_file(keys, NODE_KEYS).glob("*.pub"))
    call = processes.start([sys.executable, "-c", _REGISTER, *public_keys])
    wait_until(lambda: call.poll() is not None, _START_TIMEOUT_S)
    if call.poll() != 0:
        raise processes.failure("the SuperLink did not register every node")


def run_superlink(keys: Path, listen: str, ready_file: Path | None) -> None:
    """Runs until it is stopped."""
    host, port = _host_and_port("--listen", listen)
    local = f"127.0.0.1:{port}" if host == "0.0.0.0" else listen
    if ready_file:
        ready_file.unlink(missing_ok=True)
    if listens(local):
        raise InputError(f"--listen {listen}: that port is in use")
    with scratch_folder() as scratch, _quiet(Path(scratch)) as processes:
        command = ["flower-superlink", "--host", host, "--port", port, *superlink_flags(keys)]
        superlink = processes.start(command)
        wait_until(lambda: listens(local) or superlink.poll() is not None, _START_TIMEOUT_S)
        if listens(local):
            register_nodes(processes, local, keys)
            if ready_file:
                ready_file.touch()
            say(f"The SuperLink is ready on {listen}.")
            superlink.wait()
        raise RunError("Flower's SuperLink stopped")


def run_node(keys: Path, superlink: str, listen: str, host: str | None, state: Path) -> None:
    """The device process with its SuperNode. Runs until it is stopped."""
    _host_and_port("--superlink", superlink)
    host = host or _host_and_port("--listen", listen)[0]
    if host == "0.0.0.0":
        raise InputError("--host: give the name or address by which other nodes reach this one")
    credentials, node = Credentials.read(keys), _node_number(keys)
    from client.app import DEVICE_KEY
    from client.device import running_device

    with (
        scratch_folder() as scratch,
        running_device(node, credentials, listen, host, Path(scratch, "device"), state) as device,
    ):
        say(f"Node {node} is ready.")
        pipe = warm.install_stand_in(Path(scratch))
        while True:
            with _quiet(Path(scratch)) as processes:
                processes.environment["PATH"] = scratch + os.pathsep + processes.environment["PATH"]
                flags = ["--node-config", f"{DEVICE_KEY}={json.dumps(device)}"]
                forker = processes.start([sys.executable, "-m", warm.__name__, pipe])
                supernode = start_supernode(processes, superlink, keys, flags)
                while forker.poll() is None and supernode.poll() is None:
                    time.sleep(0.5)
            # After a crash, the SuperLink refuses this node until its old heartbeat has lapsed.
            say(f"Node {node}'s SuperNode stopped; starting it again in {_RESTART_PAUSE_S} s.")
            time.sleep(_RESTART_PAUSE_S)


def start_supernode(
    processes: Processes, superlink: str, keys: Path, flags: list[str]
) -> subprocess.Popen[bytes]:
    processes.reach_directly(superlink)
    return processes.start(
        [
            *("flower-supernode", "--superlink", superlink),
            *("--root-certificates", key_file(keys, AUTHORITY)),
            *("--auth-supernode-private-key", key_file(keys, FLOWER_KEY)),
            *("--host", "127.0.0.1", "--port", free_port(), *flags),
        ]
    )


def _quiet(home: Path) -> Processes:
    return Processes(home, None, {"FLWR_LOG_LEVEL": "WARNING"})


def _node_number(keys: Path) -> int:
    try:
        certificate = x509.load_pem_x509_certificate(key_file(keys, CERTIFICATE).read_bytes())
        return int(certificate.subject.rfc4514_string().removeprefix("CN=sn-"))
    except ValueError:
        raise InputError(f"--keys {keys} is not the key folder of a node") from None


def _host_and_port(flag: str, address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdigit() or int(port) > 65535:
        raise InputError(f"{flag} {address}: write it as host:port")
    return host, int(port)
