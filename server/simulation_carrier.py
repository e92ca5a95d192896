"""In simulation, a child's update travels in Flower messages to its relay's ClientApp."""

import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from flwr.app import Message, MessageType
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from common.errors import RunError
from common.flower_records import from_content, to_content
from common.memory import MemoryStore
from common.messages import Order, Reply, Update, pack, unpack
from common.settings import Runtime
from common.wireless.floor import ES
from server.carrier import error_text, push

_POLL_S = 0.02


class SimulationCarrier:
    """Simulated SuperNodes keep no state, so any of them can play any node.

    That lets a few serve a large floor: Flower's polling costs SuperNodes × messages.
    """

    def __init__(self, runtime: Runtime, memory: MemoryStore) -> None:
        self._runtime, self._memory = runtime, memory
        self._flower_ids: Iterator[int] = iter(())
        self._patience_s = runtime.start_timeout_s + runtime.reply_timeout_s

    def offline(self, grid: Grid) -> Collection[int]:
        deadline_s = time.monotonic() + self._runtime.start_timeout_s
        while not (flower_ids := list(grid.get_node_ids())):
            if time.monotonic() > deadline_s:
                raise RunError("no SuperNode came up within runtime.start_timeout_s")
            time.sleep(_POLL_S)
        self._flower_ids = itertools.cycle(flower_ids)
        return ()

    def address(self, order: Order) -> Message:
        order = replace(order, memory=self._memory.load(order.node, order.round))
        return Message(to_content(pack(order)), next(self._flower_ids), MessageType.TRAIN)

    def send_and_receive(self, messages: Iterable[Message], grid: Grid) -> list[Message]:
        """Hold each relay's message until its children have answered, and enclose their updates."""
        held = [(unpack(Order, from_content(message.content)), message) for message in messages]
        # Children go first, so that relays become ready while there is still other work.
        held.sort(key=lambda pair: (pair[0].parent == ES, pair[0].parent))
        children_left = Counter(order.parent for order, _ in held)
        inboxes = defaultdict[int, list[Update]](list)
        in_flight, replies = dict[str, Order](), []
        deadline_s = time.monotonic() + self._patience_s
        while held or in_flight:
            ready = [pair for pair in held if not children_left[pair[0].node]]
            held = [pair for pair in held if children_left[pair[0].node]]
            for order, message in ready:
                if inbox := inboxes.pop(order.node, None):
                    message.content = to_content(pack(replace(order, updates=tuple(inbox))))
                in_flight[push(grid, [message])[0]] = order
            time.sleep(_POLL_S)
            for reply in grid.pull_messages(in_flight):
                order = in_flight.pop(reply.metadata.reply_to_message_id)
                inboxes[order.parent] += self._intercept(order, reply)
                children_left[order.parent] -= 1
                replies.append(reply)
                self._patience_s = self._runtime.reply_timeout_s
                deadline_s = time.monotonic() + self._patience_s
            if time.monotonic() > deadline_s:
                names = ", ".join(order.name for order in list(in_flight.values())[:5])
                raise RunError(
                    f"no reply for {self._patience_s:g} s while waiting for {names}. "
                    "If one node's training takes that long, raise runtime.reply_timeout_s."
                )
        return replies

    def _intercept(self, order: Order, message: Message) -> tuple[Update, ...]:
        """Take out of a reply what is not for the ES: the node's memory, and a child's update."""
        if message.has_error():
            if message.error.code != ErrorCode.CLIENT_APP_RAISED_EXCEPTION:
                # Flower keeps a dead worker in its pool, where it would fail most later messages.
                raise RunError(f"a simulation worker was lost: {error_text(message)}")
            return ()
        reply = unpack(Reply, from_content(message.content))
        self._memory.save(order.node, order.round, reply.memory)
        for_es, for_relay = (reply.updates, ()) if order.parent == ES else ((), reply.updates)
        message.content = to_content(pack(replace(reply, memory=b"", updates=for_es)))
        return for_relay
