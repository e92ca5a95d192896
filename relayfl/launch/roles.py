"""Run the testbed's long-lived roles: the SuperLink, and a node."""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from cryptography import x509

from common.data.on_nodes.reading import Source
from common.errors import InputError, RunError
from common.protocol import credentials
from common.protocol.credentials import AUTHORITY, CERTIFICATE, SECRET, Credentials, key_file
from relayfl.launch import internals
from relayfl.launch.flower import SuperLink, connect
from relayfl.launch.internals import local_address
from relayfl.launch.keys import NODE_KEYS
from relayfl.launch.processes import Processes, listens
from relayfl.launch.scratch import scratch_folder
from relayfl.terminal.console import say

_START_TIMEOUT_S = 180
_RESTART_PAUSE_S = 5


def superlink_flags(keys: Path) -> list[object]:
    """Return the flags that make a SuperLink use TLS and admit only known nodes."""
    flags: list[object] = ["--enable-supernode-auth"]
    flags += ["--ssl-ca-certfile", key_file(keys, AUTHORITY)]
    flags += ["--ssl-certfile", key_file(keys, CERTIFICATE)]
    flags += ["--ssl-keyfile", key_file(keys, credentials.KEY)]
    credentials.read_secret(keys / SECRET)
    return [*flags, "--secret-file", key_file(keys, SECRET)]


def register_nodes(processes: Processes, address: str, keys: Path) -> None:
    """Tell the SuperLink which SuperNodes may connect."""
    connect(processes, address, key_file(keys, AUTHORITY))
    public_keys = sorted(key_file(keys, NODE_KEYS).glob("*.pub"))
    if not processes.run(internals.command("flower_cli", *public_keys), _START_TIMEOUT_S):
        raise processes.failure("the SuperLink did not register every node")


def run_superlink(keys: Path, listen: str, ready_file: Path | None) -> None:
    """Run the SuperLink until it is stopped. `ready_file` appears once nodes may connect."""
    host, port = _host_and_port("--listen", listen)
    if ready_file:
        ready_file.unlink(missing_ok=True)
    if listens(local_address(host, port)):
        raise InputError(f"--listen {listen}: that port is in use")
    with scratch_folder() as scratch, _quiet(Path(scratch)) as processes:
        superlink = SuperLink(processes, superlink_flags(keys), host, port)
        register_nodes(processes, superlink.wait(_START_TIMEOUT_S), keys)
        if ready_file:
            ready_file.touch()
        say(f"The SuperLink is ready on {listen}.")
        superlink.process.wait()
        raise RunError("Flower's SuperLink stopped")


def run_node(
    keys: Path,
    superlink: str,
    via: Sequence[str],
    listen: str,
    host: str | None,
    state: Path,
    own: Source | None,
) -> None:
    """Run a node's device process and its SuperNode, until they are stopped.

    `via` are the neighbours through which to go if the SuperLink cannot be reached directly.
    """
    direct = _host_and_port("--superlink", superlink)
    neighbours = [_host_and_port("--via", address) for address in via]
    host = host or _host_and_port("--listen", listen)[0]
    if host == "0.0.0.0":
        raise InputError("--host: give the name or address by which other nodes reach this one")
    own_keys, node = Credentials.read(keys), _node_number(keys)
    from client.app import DEVICE_KEY
    from client.device import running_device
    from relay.gateway import Gateway

    gateway = Gateway(node, keys, direct, neighbours)
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder())
        socket = Path(scratch, "device")
        device = stack.enter_context(
            running_device(node, own_keys, listen, host, socket, state, own, gateway)
        )
        if via:  # the SuperLink's certificate is also valid for this port's address, 127.0.0.1
            superlink = stack.enter_context(gateway.local_port())
        say(f"Node {node} is ready{f', as {own.name}' if own else ''}.")
        command = internals.command("supernode", "--superlink", superlink)
        command += ["--node-config", f"{DEVICE_KEY}={json.dumps(device)}"]
        command += ["--root-certificates", key_file(keys, AUTHORITY)]
        command += ["--auth-supernode-private-key", key_file(keys, credentials.FLOWER_KEY)]
        while True:
            with _quiet(Path(scratch)) as processes:
                processes.reach_directly(superlink)
                processes.start(command).wait()
            # After a crash, the SuperLink refuses this node until its old heartbeat has lapsed.
            say(f"Node {node}'s SuperNode stopped; starting it again in {_RESTART_PAUSE_S} s.")
            time.sleep(_RESTART_PAUSE_S)


def _quiet(home: Path) -> Processes:
    return Processes(home, None, {"FLWR_LOG_LEVEL": "WARNING"})


def _node_number(keys: Path) -> int:
    """Return the number of the node whose certificate is in the key folder."""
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
