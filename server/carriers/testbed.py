"""On the testbed, every node gets one message a round, and children call their relays."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from logging import WARNING

from flwr.app import Message, MessageType
from flwr.common import log
from flwr.serverapp import Grid

from common.errors import RunError, UpdateError
from common.protocol.flower_records import to_content
from common.protocol.messages import Order, Presence, pack, settings_to_json, unpack
from common.settings import Settings
from common.wireless.floor import ES
from server.carriers.carrier import Answers, T, parts_of, push, read_answers, within

_POLL_S = 0.1
_RECALL_S = 2.0
_UNNOTICED_STALL_S = 3.0  # a SuperNode pauses as long between its polls


class DeviceCarrier:
    """Keeps the roll of devices. One that misses a round is offline until it answers a call."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._runtime = settings, settings.runtime
        self._everyone = set(range(settings.network.nodes))
        self._flower_id: dict[int, int] = {}
        self._relay_address: dict[int, str] = {}
        self._calls: dict[str, int] = {}
        self._next_call_s: dict[int, float] = {}
        self._awaited = len(self._everyone)
        self._complaint = ""
        self._sent: dict[int, Message] = {}

    def offline(self, grid: Grid) -> Collection[int]:
        """Wait for every node at the start, and later only if none is left."""
        deadline_s = time.monotonic() + self._runtime.start_timeout_s
        self._ask(lambda: self._call_roll(grid))
        while len(self._flower_id) < self._awaited and time.monotonic() < deadline_s:
            time.sleep(_POLL_S)
            self._ask(lambda: self._call_roll(grid))
        if not self._flower_id:
            raise RunError(f"no node answered within runtime.start_timeout_s. {self._complaint}")
        self._awaited = 1
        return self._everyone - self._flower_id.keys()

    def begin(self, orders: Sequence[Order]) -> list[Message]:
        self._sent = {order.node: self.address(order) for order in orders}
        return list(self._sent.values())

    def answers(self, replies: Iterable[Message]) -> Answers:
        return read_answers(self._sent, replies)

    def address(self, order: Order) -> Message:
        if order.parent != ES:
            order = replace(order, parent_address=self._relay_address[order.parent])
        # Once the ES has stopped waiting, the order expires instead of being worked on.
        nested_s = order.gather_timeout_s - self._runtime.child_timeout_s
        content = to_content(pack(order))
        ttl_s = self._runtime.reply_timeout_s + nested_s
        return Message(content, self._flower_id[order.node], MessageType.TRAIN, ttl=ttl_s)

    def send_and_receive(self, messages: Iterable[Message], grid: Grid) -> list[Message]:
        batch, replies = list(messages), list[Message]()
        polled_s = time.monotonic()
        deadline_s = polled_s + max((message.metadata.ttl for message in batch), default=0)
        ids = self._ask(lambda: push(grid, batch))
        silent = {id_: sent.metadata.dst_node_id for id_, sent in zip(ids, batch, strict=True)}
        struck_off, stall_s = set(), 0.0
        while silent and polled_s < deadline_s:
            time.sleep(_POLL_S)
            with suppress(TimeoutError):
                pull = partial(grid.pull_messages, list(silent))
                for reply in within(deadline_s - time.monotonic(), pull):
                    flower_id = silent.pop(reply.metadata.reply_to_message_id, None)
                    replies.append(reply)
                    if reply.has_error():
                        struck_off.add(flower_id)
            stall_s, polled_s = max(stall_s, time.monotonic() - polled_s), time.monotonic()
        self._spare_the_nodes(stall_s, batch, replies)
        struck_off.update(silent.values())
        self._flower_id = {n: i for n, i in self._flower_id.items() if i not in struck_off}
        return replies

    def _spare_the_nodes(self, stall_s: float, sent: list[Message], replies: list[Message]) -> None:
        """A round that lost updates while the ES itself stood still is not one to record."""
        if stall_s > max(_UNNOTICED_STALL_S, self._runtime.child_timeout_s / 2):
            answers = read_answers(dict(enumerate(sent)), replies)
            if answers.failures or any(reply.trouble for reply in answers.replies.values()):
                raise RunError(
                    f"the SuperLink stood still for {stall_s:.0f} s, and updates were lost"
                )

    def _ask(self, call: Callable[[], T]) -> T:
        try:
            return within(self._runtime.reply_timeout_s, call)
        except TimeoutError:
            raise RunError("the SuperLink did not answer within runtime.reply_timeout_s") from None

    def _call_roll(self, grid: Grid) -> None:
        """Read the answers so far, and call every SuperNode that is still a stranger."""
        if len(self._flower_id) == len(self._everyone):
            return
        for answer in grid.pull_messages(list(self._calls)) if self._calls else ():
            if flower_id := self._calls.pop(answer.metadata.reply_to_message_id, None):
                self._enrol(flower_id, answer)
        known = {*self._flower_id.values(), *self._calls.values()}
        now_s = time.monotonic()
        for flower_id in set(grid.get_node_ids()) - known:
            if now_s >= self._next_call_s.get(flower_id, 0):
                content = to_content([settings_to_json(self._settings).encode()])
                ttl_s = self._runtime.reply_timeout_s
                call = Message(content, flower_id, MessageType.QUERY, ttl=ttl_s)
                self._calls[push(grid, [call])[0]] = flower_id
                self._next_call_s[flower_id] = now_s + _RECALL_S

    def _enrol(self, flower_id: int, answer: Message) -> None:
        try:
            presence = unpack(Presence, parts_of(answer))
            if presence.node not in self._everyone - self._flower_id.keys():
                raise UpdateError(f"node {presence.node} is taken, or is not on this floor")
        except UpdateError as error:
            self._complaint = f"SuperNode {flower_id} said: {error}"
            log(WARNING, self._complaint)
            return
        self._flower_id[presence.node] = flower_id
        self._relay_address[presence.node] = presence.relay_address
