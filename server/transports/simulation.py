"""In simulation, a Flower message carries a bundle of orders, and children's updates for relays."""

import itertools
import math
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from common.errors import RunError
from common.protocol import bundles
from common.protocol.bundles import size_of
from common.protocol.flower_records import from_content, to_content
from common.protocol.memory import MemoryStore
from common.protocol.messages import Parts, Reply, TrainInstruction, Update, pack, unpack
from common.state.manifest import Manifest
from common.wireless.floor import ES
from common.wording import listed
from server.transports.transport import Answers, error_text, one_line, push

_POLL_S = 0.01
_NAMES_SHOWN = 5


class SimulationTransport:
    """Simulated SuperNodes keep no state, so any of them can play any nodes.

    That lets a few serve a large floor. Which nodes share a message never changes a result.
    """

    absent: Collection[int] = ()

    def __init__(self, manifest: Manifest, memory: MemoryStore) -> None:
        self.manifest, self._runtime, self._memory = manifest, manifest.settings.runtime, memory
        self._patience_s = self._runtime.start_timeout_s + self._runtime.reply_timeout_s
        self._idle: list[int] = []
        self._busy: dict[int, list[TrainInstruction]] = {}
        """Each SuperNode has one bundle at a time."""
        self._open: dict[int, TrainInstruction] = {}
        """The orders without an outcome, each after those of its children."""
        self._children: dict[int, set[int]] = {}
        """Of each relay, those without an outcome."""
        self._inboxes = defaultdict[int, list[Update]](list)

    def offline(self, grid: Grid) -> Collection[int]:
        deadline_s = time.monotonic() + self._runtime.start_timeout_s
        while not (flower_ids := list(grid.get_node_ids())):
            if time.monotonic() > deadline_s:
                raise RunError("no SuperNode came up within runtime.start_timeout_s")
            time.sleep(_POLL_S)
        self._idle = flower_ids
        return ()

    def model_changed(self, change: bytes) -> None:
        """A worker holds no node's model, so it gets the weights that the change leads to."""

    def begin(self, orders: Sequence[TrainInstruction]) -> list[Message]:
        """The first bundles. `send_and_receive` makes the others, as SuperNodes fall idle."""
        self._open = {order.node: order for order in orders}
        self._children = defaultdict(set)
        for order in orders:
            self._children[order.parent].add(order.node)
        return self._next_messages()

    def send_and_receive(self, messages: Iterable[Message], grid: Grid) -> list[Message]:
        ready = list(messages)
        in_flight, replies = dict[str, int](), list[Message]()
        deadline_s = time.monotonic() + self._patience_s
        while self._open:
            if ready:
                flower_ids = [message.metadata.dst_node_id for message in ready]
                in_flight.update(zip(push(grid, ready), flower_ids, strict=True))
            time.sleep(_POLL_S)
            arrived = list(grid.pull_messages(in_flight))
            for reply in arrived:
                flower_id = in_flight.pop(reply.metadata.reply_to_message_id)
                replies.append(self._intercept(self._busy.pop(flower_id), reply))
                self._idle.append(flower_id)
                self._patience_s = self._runtime.reply_timeout_s
                deadline_s = time.monotonic() + self._patience_s
            if time.monotonic() > deadline_s:
                raise self._out_of_patience()
            ready = self._next_messages() if arrived else []
        return replies

    def answers(self, replies: Iterable[Message]) -> Answers:
        answers = Answers()
        for message in replies:
            for node, outcome in bundles.unpack_outcomes(from_content(message.content)).items():
                if isinstance(outcome, str):
                    answers.failures[node] = one_line(outcome)
                else:
                    answers.replies[node] = unpack(Reply, outcome)
                    answers.received_bytes += size_of(outcome)
        return answers

    def _next_messages(self) -> list[Message]:
        """A share for each idle SuperNode. A relay goes with or after its children."""
        taken = {order.node for bundle in self._busy.values() for order in bundle}
        waiting = [order for node, order in self._open.items() if node not in taken]
        # Bundles shrink as the round ends, so that the workers finish together.
        share = math.ceil(len(self._open) / (len(self._idle) + len(self._busy)))
        messages, left = [], iter(waiting)
        while self._idle:
            packed, size = dict[int, Parts](), 0
            for order in left:
                if self._children[order.node] <= packed.keys():
                    packed[order.node] = self._packed(order)
                    size += size_of(packed[order.node])
                    if len(packed) == share or size + len(order.weights) >= bundles.MOST_BYTES:
                        break
            if not packed:
                break
            flower_id = self._idle.pop(0)
            self._busy[flower_id] = bundle = [self._open[node] for node in packed]
            content = to_content(bundles.pack_orders(bundle[0], list(packed.values())))
            messages.append(Message(content, flower_id, MessageType.TRAIN))
        return messages

    def _packed(self, order: TrainInstruction) -> Parts:
        memory = self._memory.load(order.node, order.round)
        heard = tuple(self._inboxes.get(order.node, ()))
        return bundles.without_shared(order, memory=memory, updates=heard)

    def _intercept(self, bundle: list[TrainInstruction], message: Message) -> Message:
        """Take out of a reply what is not for the ES: nodes' memories, and children's updates."""
        if message.has_error():
            # A node's own failure is an outcome. Flower keeps a broken worker in its pool, where
            # it would fail most later messages.
            raise RunError(f"a simulation worker was lost: {error_text(message)}")
        outcomes = bundles.unpack_outcomes(from_content(message.content))
        for order in (order for order in bundle if order.node in outcomes):
            del self._open[order.node]
            self._children[order.parent].remove(order.node)
            self._inboxes.pop(order.node, None)
            if not isinstance(outcome := outcomes[order.node], str):
                reply = unpack(Reply, outcome)
                self._memory.save(order.node, order.round, reply.memory)
                if order.parent != ES:
                    self._inboxes[order.parent] += reply.updates
                for_es = reply.updates if order.parent == ES else ()
                outcomes[order.node] = pack(reply, memory=b"", updates=for_es)
        message.content = to_content(bundles.pack_outcomes(outcomes))
        return message

    def _out_of_patience(self) -> RunError:
        names = [order.name for order in itertools.chain(*self._busy.values())]
        return RunError(
            f"no reply for {self._patience_s:g} s while waiting for {listed(names, _NAMES_SHOWN)}. "
            "If one node's training takes that long, raise runtime.reply_timeout_s."
        )
