"""Real devices and gRPC, without Flower's runtime."""

import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness import LocalGrid, prepared

from client import node as node_module
from client.device import running_device
from common.protocol.credentials import Credentials
from relayfl.launch.keys import make_keys
from relayfl.launch.scratch import scratch_folder
from server.app import serve

TIMEOUTS = "runtime.child_timeout_s=3", "runtime.reply_timeout_s=8"


class Bench:
    def __init__(self, home, small):
        self.home, self.small, self.stacks, self.grid = home, small, {}, None
        make_keys(home, 6)

    def start(self, node, own=None):
        keys, socket = Credentials.read(self.home / f"sn-{node}"), self.home / f"{node}.socket"
        self.stacks[node] = ExitStack()
        device = running_device(
            node, keys, "127.0.0.1:0", "127.0.0.1", socket, self.home / "memory", own
        )
        return {"device": self.stacks[node].enter_context(device)}

    def stop(self, node):
        self.stacks.pop(node).close()

    def play(self, *overrides, nodes=range(6), meddle=None):
        folder = prepared(self.home / "run", *self.small, *TIMEOUTS, *overrides, runtime="testbed")
        self.grid = LocalGrid(node_configs=[self.start(node) for node in nodes], meddle=meddle)
        serve(self.grid, folder, testbed=True)
        return folder


@pytest.fixture
def bench(small, monkeypatch):
    lock, train = threading.Lock(), node_module.train

    def one_at_a_time(*arguments):  # in one process, the devices share a model
        with lock:
            return train(*arguments)

    monkeypatch.setattr(node_module, "train", one_at_a_time)
    monkeypatch.setattr("server.transports.registry._RECALL_S", 0.1)
    monkeypatch.setattr("server.transports.registry._REFUSED_RECALL_S", 0.1)
    with scratch_folder() as home:
        devices = Bench(Path(home), small)
        yield devices
        for node in list(devices.stacks):
            devices.stop(node)
