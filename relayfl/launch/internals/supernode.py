"""Run Flower's SuperNode with its port behind our gate. It takes `flower-supernode`'s flags."""

import importlib
import os
import secrets
import signal
import threading
import time
from functools import partial

from flwr.common.constant import ISOLATION_MODE_PROCESS
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.supernode.cli.flower_supernode import _parse_supernode_lifespan_config
from flwr.supernode.main import create_app
from flwr.supernode.nodestate import NodeStateFactory
from flwr.supernode.nodestate.in_memory_nodestate import InMemoryNodeState
from flwr.supernode.start_client_internal import start_client_internal

from relayfl.launch.internals import require
from relayfl.launch.internals.gate import Gate, listen, serve
from relayfl.launch.internals.pace import quicken
from relayfl.launch.internals.tasks import start_forks, take_tasks
from relayfl.terminal.console import say

_GRACE_S = 10
_FOR_THE_FORKS = ("client.app", "client.device_link", "grpc._channel", "encodings.cp437")
"""These modules are imported once, instead of in every fork."""


def main() -> None:
    config = _parse_supernode_lifespan_config()
    for module in _FOR_THE_FORKS:
        importlib.import_module(module)
    secret, port = secrets.token_hex(32), listen("127.0.0.1", 0)
    address = f"127.0.0.1:{port.getsockname()[1]}"
    woken, wake = os.pipe()
    start_forks(partial(take_tasks, address, None, secret, [woken]), on_exit=_leave)
    quicken(wake)

    states = NodeStateFactory(objectstore_factory=ObjectStoreFactory())
    state = states.state()
    require(state, "get_task_by_token", "lock_msg_store", "msg_store")
    gate = Gate(create_app(states), state, secret)
    threading.Thread(target=serve, args=(gate, port), daemon=True).start()
    threading.Thread(target=_leave_when_stuck, args=(state,), daemon=True).start()
    start_client_internal(
        state_factory=states,
        server_address=config.server_address,
        node_config=config.node_config,
        root_certificates=config.root_certificates,
        insecure=False,
        authentication_keys=config.authentication_keys,
        isolation=ISOLATION_MODE_PROCESS,
    )


def _leave() -> None:
    """Sign off and exit, after which the SuperLink lets this node back in at once."""
    os.kill(os.getpid(), signal.SIGTERM)


def _leave_when_stuck(state: InMemoryNodeState) -> None:
    """Exit once a message is overdue. Flower would wait for ever for a ClientApp that hangs."""

    def is_overdue() -> bool:
        with state.lock_msg_store:
            held = [entry.message.metadata for entry in state.msg_store.values()]
        return any(time.time() > about.created_at + about.ttl + _GRACE_S for about in held)

    while not is_overdue():
        time.sleep(1)
    say("warning: a message has outlived its deadline in this node's SuperNode")
    _leave()
