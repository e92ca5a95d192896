"""Real devices and gRPC, without Flower's runtime."""

from contextlib import ExitStack

from harness import LocalGrid, prepared

from client.device import running_device
from common.protocol.credentials import Credentials
from relayfl.launch.keys import make_keys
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
