"""The long-lived process of a testbed node. It holds the data, the model and the relay's port."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import grpc

from client.device_link import UNLIMITED
from client.node import take_part
from client.training import workbench
from common.errors import RunError, UpdateError
from common.protocol.credentials import Credentials
from common.protocol.memory import MemoryStore
from common.protocol.messages import Order, Presence, Reply, pack, unpack
from common.wireless.floor import ES
from relay.inbox import Inbox
from relay.relay_pb2 import Parts
from relay.relay_pb2_grpc import DeviceServicer, add_DeviceServicer_to_server
from relay.service import deliver, serve_relay


class Device(DeviceServicer):
    def __init__(self, presence: Presence, inbox: Inbox, keys: Credentials, state: Path) -> None:
        self._presence, self._inbox, self._keys, self._state = presence, inbox, keys, state
        self._busy = threading.Lock()
        self.has_moved = False
        """Whether the ES may know this node by an earlier address. A roll call mends that."""

    def take_part(self, order: Order) -> Reply:
        if order.node != self._presence.node:
            raise RunError(f"an order for node {order.node} came to node {self._presence.node}")
        if self.has_moved:
            raise RunError("it has restarted on another port")
        store = MemoryStore(self._state / order.run_id)
        codec = workbench(order.settings_json)[0].codec
        order = replace(order, memory=store.load(order.node, order.round))
        with self._inbox.opened(order, codec) as slot:
            reply = take_part(order, lambda: self._inbox.gather(slot, order.gather_timeout_s))
        store.save(order.node, order.round, reply.memory)

        troubles = [
            f"left out child {child}: {slot.refused.get(child, 'nothing came in time')}"
            for child in sorted(order.children.keys() - set(reply.heard))
        ]
        if order.parent != ES and reply.updates:
            try:
                deliver(order, reply.updates[0], self._keys, *reply.updates[1:])
            except UpdateError as error:
                troubles.append(f"could not deliver to its relay: {error}")
            reply = replace(reply, updates=())
        return replace(reply, memory=b"", trouble="; ".join(troubles)[:2000])

    def RollCall(self, request: Parts, context: grpc.ServicerContext) -> Parts:
        def get_ready() -> Presence:
            workbench(request.parts[0].decode())
            self.has_moved = False
            return self._presence

        return self._answer(get_ready, context)

    def TakePart(self, request: Parts, context: grpc.ServicerContext) -> Parts:
        return self._answer(lambda: self.take_part(unpack(Order, request.parts)), context)

    def _answer(self, work: Callable[[], Reply | Presence], context: grpc.ServicerContext) -> Parts:
        # There is one model, so one order at a time.
        if not self._busy.acquire(timeout=min(context.time_remaining(), threading.TIMEOUT_MAX)):
            context.abort(grpc.StatusCode.UNAVAILABLE, "the device is busy with an earlier order")
        try:
            return Parts(parts=pack(work()))
        except Exception as error:  # the user's model may raise anything, and the ES must hear
            context.abort(grpc.StatusCode.INTERNAL, f"{type(error).__name__}: {error}"[:1000])
            raise
        finally:
            self._busy.release()


@contextmanager
def running_device(
    node: int, keys: Credentials, listen: str, host: str, socket: Path, state: Path
) -> Iterator[str]:
    """Serve the node's ClientApp and its children; yields the address for the ClientApp.

    `host` is the name by which other nodes reach this one.
    """
    inbox = Inbox()
    relay, port = serve_relay(inbox, listen, keys)
    device = Device(Presence(node, f"{host}:{port}"), inbox, keys, state)
    device.has_moved = listen.endswith(":0")
    local = grpc.server(ThreadPoolExecutor(2), options=UNLIMITED)
    add_DeviceServicer_to_server(device, local)
    local.add_insecure_port(f"unix:{socket}")
    local.start()
    try:
        yield f"unix:{socket}"
    finally:
        local.stop(0)
        relay.stop(0)
