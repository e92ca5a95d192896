"""On the testbed, every node gets one message a round, and children call their relays."""

import time
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from common.errors import RunError
from common.protocol.flower_records import to_content
from common.protocol.messages import Order, pack
from common.settings import Settings
from common.wireless.floor import ES
from server.carriers.carrier import Answers, push, read_answers, within
from server.carriers.roll import POLL_S, Roll, ask

_UNNOTICED_STALL_S = 3.0


class DeviceCarrier:
    def __init__(self, settings: Settings) -> None:
        self._roll, self._runtime = Roll(settings), settings.runtime
        self._everyone = set(range(settings.network.nodes))
        unjoined = {node for node, member in enumerate(settings.machines) if not member.digest}
        self._awaited = self._everyone - unjoined
        self._sent: dict[int, Message] = {}

    @property
    def settings(self) -> Settings:
        return self._roll.settings

    @property
    def absent(self) -> set[int]:
        return self._everyone - self._roll.flower_id.keys()

    def offline(self, grid: Grid) -> Collection[int]:
        """Wait for every node at the start, and later only if none is left."""
        roll, deadline_s = self._roll, time.monotonic() + self._runtime.start_timeout_s
        while True:
            ask(self._runtime, lambda: roll.update(grid))
            silent = self.absent - roll.refused
            is_ready = (roll.flower_id or not silent) and not self._awaited & silent
            if is_ready or time.monotonic() > deadline_s:
                break
            time.sleep(POLL_S)
        if not roll.flower_id:
            raise roll.silence() if silent else RunError(f"no node can go on. {roll.complaint}")
        self._awaited = set()
        return silent

    def begin(self, orders: Sequence[Order]) -> list[Message]:
        self._sent = {order.node: self.address(order) for order in orders}
        return list(self._sent.values())

    def answers(self, replies: Iterable[Message]) -> Answers:
        return read_answers(self._sent, replies)

    def address(self, order: Order) -> Message:
        presence = self._roll.presence
        involved = {order.node, order.parent, *order.children} - {ES}
        order = replace(order, keys={node: presence[node].node for node in involved})
        if order.parent != ES:
            order = replace(order, parent_address=presence[order.parent].relay_address)
        # Once the ES has stopped waiting, the order expires instead of being worked on.
        nested_s = order.gather_timeout_s - self._runtime.child_timeout_s
        content = to_content(pack(order))
        ttl_s = self._runtime.reply_timeout_s + nested_s
        return Message(content, self._roll.flower_id[order.node], MessageType.TRAIN, ttl=ttl_s)

    def send_and_receive(self, messages: Iterable[Message], grid: Grid) -> list[Message]:
        batch, replies = list(messages), list[Message]()
        polled_s = time.monotonic()
        deadline_s = polled_s + max((message.metadata.ttl for message in batch), default=0)
        ids = ask(self._runtime, lambda: push(grid, batch))
        silent = {id_: sent.metadata.dst_node_id for id_, sent in zip(ids, batch, strict=True)}
        struck_off, stall_s = set(), 0.0
        while silent and polled_s < deadline_s:
            time.sleep(POLL_S)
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
        self._roll.flower_id = {
            n: i for n, i in self._roll.flower_id.items() if i not in struck_off
        }
        return replies

    def _spare_the_nodes(self, stall_s: float, sent: list[Message], replies: list[Message]) -> None:
        """A round that lost updates while the ES itself stood still is not one to record."""
        if stall_s > max(_UNNOTICED_STALL_S, self._runtime.child_timeout_s / 2):
            answers = read_answers(dict(enumerate(sent)), replies)
            if answers.failures or any(reply.trouble for reply in answers.replies.values()):
                raise RunError(
                    f"the SuperLink stood still for {stall_s:.0f} s, and updates were lost"
                )
