"""Run the long-lived process of a testbed node.

It holds the data, the model and the relay's port.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import grpc
import numpy as np

from client.device_link import UNLIMITED
from client.node import take_part
from client.training import cached_model
from common.data.on_nodes.reading import Source, check_in
from common.errors import InputError, RunError, UpdateError, log
from common.learning.compression import Codec
from common.protocol.credentials import Credentials
from common.protocol.memory import MemoryStore
from common.protocol.messages import Presence, Reply, TrainInstruction, pack, unpack, weights_digest
from common.protocol.profile import Profile
from common.settings import Settings
from common.state.manifest import manifest_from_json
from common.state.members import Member
from common.wireless.floor import ES
from relay.gateway import Gateway
from relay.inbox import Inbox
from relay.relay_pb2 import Parts
from relay.relay_pb2_grpc import DeviceServicer, add_DeviceServicer_to_server
from relay.service import deliver, serve_relay


class Device(DeviceServicer):
    def __init__(
        self, presence: Presence, inbox: Inbox, keys: Credentials, state: Path, own: Source | None
    ) -> None:
        self._presence, self._inbox, self._keys, self._state = presence, inbox, keys, state
        self._own = own
        self._said = ""
        self._weights = b""
        self._busy = threading.Lock()
        self.has_moved = False
        """This is true if the ES may know this node by an earlier address.

        A roll call mends that.
        """

    def take_part(self, instruction: TrainInstruction) -> Reply:
        """Train or score, wait for the children, and send the result to the node's parent."""
        self._check_addressee(instruction)
        codec = cached_model(instruction.settings_json).codec
        if not self._receive_model(instruction, codec):
            return Reply(0, 0, lacks_model=True)
        instruction = replace(instruction, weights=self._weights, change_to=None)
        if instruction.scoring:
            return take_part(instruction, tuple, self._own)
        store = MemoryStore(self._state / instruction.run_id)
        instruction = replace(instruction, memory=store.load(instruction.node, instruction.round))
        with self._inbox.opened(instruction, codec) as slot:
            gather = partial(self._inbox.gather, slot, instruction.gather_timeout_s)
            reply = take_part(instruction, gather, self._own)
        store.save(instruction.node, instruction.round, reply.memory)

        troubles = [
            f"left out child {child}: {slot.refused.get(child, 'nothing came in time')}"
            for child in sorted(instruction.children.keys() - set(reply.heard))
        ]
        if instruction.parent != ES and reply.updates:
            try:
                deliver(instruction, reply.updates, self._keys)
            except UpdateError as error:
                troubles.append(f"could not deliver to its relay: {error}")
            reply = replace(reply, updates=())
        return replace(reply, memory=b"", trouble="; ".join(troubles)[:2000])

    def _check_addressee(self, instruction: TrainInstruction) -> None:
        node, name, own_node = instruction.node, instruction.name, self._presence.node
        self._check_mode(instruction.settings)
        if instruction.key_of(node) != own_node:
            raise RunError(f"an instruction for node {node} came to node {own_node}")
        if self.has_moved:
            raise RunError("it has restarted on another port")
        if instruction.settings.data.on_nodes and (not self._own or name != self._own.name):
            raise RunError(f"it has restarted without the data of {name}")

    def _receive_model(self, instruction: TrainInstruction, codec: Codec) -> bool:
        """Return whether the node now holds, bit for bit, the model that the ES means."""
        if instruction.change_to is None:
            self._weights = instruction.weights
            return True
        if weights_digest(self._weights) == instruction.change_to:  # as in a replayed round
            return True
        if instruction.weights and len(self._weights) == 4 * codec.size:
            change = codec.for_downlink().decode(instruction.weights)
            self._weights = (np.frombuffer(self._weights, "<f4") + change).tobytes()
        return weights_digest(self._weights) == instruction.change_to

    def get_ready(self, settings_json: str) -> Presence:
        manifest = manifest_from_json(settings_json)
        settings = manifest.settings
        self._check_mode(settings)
        self.has_moved = False
        if not settings.data.on_nodes:
            cached_model(settings_json)
        if not self._own:
            return self._presence
        profile = check_in(self._own, manifest)
        if manifest.schema and not profile.member.problem:
            try:
                cached_model(settings_json)
            except InputError as error:  # from made-up samples, so it may be told in full
                profile = Profile(Member(self._own.name, problem=str(error)[:1000]))
        if profile.member.problem not in ("", self._said):
            log.warning(f"{self._own.name} sits out: {profile.member.problem}.")
        self._said = profile.member.problem
        return replace(self._presence, profile=profile)

    def _check_mode(self, settings: Settings) -> None:
        """Refuse a job that does not use this node's own data.

        A node with data of its own reads no other.
        """
        if self._own and not settings.data.on_nodes:
            raise RunError("this node was started with --data, so the job needs data.on_nodes=true")

    def RollCall(self, request: Parts, context: grpc.ServicerContext) -> Parts:
        return self._answer(lambda: self.get_ready(request.parts[0].decode()), context)

    def TakePart(self, request: Parts, context: grpc.ServicerContext) -> Parts:
        return self._answer(
            lambda: self.take_part(unpack(TrainInstruction, request.parts)), context
        )

    def _answer(self, work: Callable[[], Reply | Presence], context: grpc.ServicerContext) -> Parts:
        # There is one model, so one instruction at a time.
        if not self._busy.acquire(timeout=min(context.time_remaining(), threading.TIMEOUT_MAX)):
            context.abort(grpc.StatusCode.UNAVAILABLE, "the device is busy with earlier work")
        try:
            return Parts(parts=pack(work()))
        except Exception as error:  # the user's model may raise anything, and the ES must hear
            context.abort(grpc.StatusCode.INTERNAL, f"{type(error).__name__}: {error}"[:1000])
            raise
        finally:
            self._busy.release()


@contextmanager
def running_device(
    node: int,
    keys: Credentials,
    listen: str,
    host: str,
    socket: Path,
    state: Path,
    own: Source | None = None,
    gateway: Gateway | None = None,
) -> Iterator[str]:
    """Serve the node's ClientApp and its children; yields the address for the ClientApp.

    `host` is the name by which other nodes reach this one. With a `gateway`, they may also reach
    the SuperLink through it.
    """
    inbox = Inbox()
    relay, port = serve_relay(inbox, listen, keys, gateway)
    device = Device(Presence(node, f"{host}:{port}"), inbox, keys, state, own)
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
