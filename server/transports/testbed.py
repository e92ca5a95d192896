"""On the testbed, every node gets one message a round, and children call their relays."""

import time
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from common.errors import RunError, UpdateError
from common.protocol.flower_records import to_content
from common.protocol.messages import Reply, TrainInstruction, pack, unpack, weights_digest
from common.state.manifest import Manifest
from common.wireless.floor import ES
from server.transports.registry import POLL_S, NodeRegistry, ask
from server.transports.transport import Answers, parts_of, push, read_answers, within

_UNNOTICED_STALL_S = 3.0


class TestbedTransport:
    def __init__(self, manifest: Manifest) -> None:
        settings = manifest.settings
        self._roll, self._runtime = NodeRegistry(manifest), settings.runtime
        self._everyone = set(range(settings.network.nodes))
        unjoined = {node for node, member in enumerate(manifest.members) if not member.digest}
        self._awaited = self._everyone - unjoined
        self._orders: dict[int, TrainInstruction] = {}
        self._sent: dict[int, Message] = {}
        self._missing: dict[int, bytes] = {}
        """For the nodes that are known to hold a model: the change that they lack, if any."""
        self._behind: list[int] = []

    @property
    def manifest(self) -> Manifest:
        return self._roll.manifest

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

    def model_changed(self, change: bytes) -> None:
        self._missing = {node: change for node, lacked in self._missing.items() if not lacked}

    def begin(self, orders: Sequence[TrainInstruction]) -> list[Message]:
        self._orders = {order.node: order for order in orders}
        self._behind = [node for node in self._orders if node not in self._missing]
        digest = weights_digest(orders[0].weights) if orders and self._missing else None
        self._sent = {}
        for node, order in self._orders.items():
            if node in self._missing:
                order = replace(order, weights=self._missing.pop(node), change_to=digest)
            self._sent[node] = self.address(order)
        return list(self._sent.values())

    def answers(self, replies: Iterable[Message]) -> Answers:
        answers = read_answers(self._sent, replies)
        for node in [node for node, reply in answers.replies.items() if reply.lacks_model]:
            del answers.replies[node]
            answers.failures[node] = "it says that it lacks the model that it was sent"
        if self.manifest.settings.compression.downlink != "none":
            self._missing |= dict.fromkeys(answers.replies, b"")
            answers.behind = self._behind
        return answers

    def address(self, order: TrainInstruction) -> Message:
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
                    elif again := self._with_whole_model(reply):
                        (id_,) = ask(self._runtime, partial(push, grid, [again]))
                        silent[id_] = again.metadata.dst_node_id
                        deadline_s = max(deadline_s, time.monotonic() + again.metadata.ttl)
            stall_s, polled_s = max(stall_s, time.monotonic() - polled_s), time.monotonic()
        self._spare_the_nodes(stall_s, replies)
        struck_off.update(silent.values())
        self._roll.flower_id = {
            n: i for n, i in self._roll.flower_id.items() if i not in struck_off
        }
        return replies

    def _with_whole_model(self, reply: Message) -> Message | None:
        """The order again, once, if its node has restarted unnoticed and so lacks the model."""
        nodes = {sent.metadata.message_id: node for node, sent in self._sent.items()}
        node = nodes.get(reply.metadata.reply_to_message_id)
        if node is None or node in self._behind:
            return None
        try:
            lacks_model = unpack(Reply, parts_of(reply)).lacks_model
        except UpdateError:  # `answers` reports that
            return None
        if not lacks_model:
            return None
        self._behind.append(node)
        self._sent[node] = self.address(self._orders[node])
        return self._sent[node]

    def _spare_the_nodes(self, stall_s: float, replies: list[Message]) -> None:
        """A round that lost updates while the ES itself stood still is not one to record."""
        if stall_s > max(_UNNOTICED_STALL_S, self._runtime.child_timeout_s / 2):
            answers = read_answers(self._sent, replies)
            if answers.failures or any(reply.trouble for reply in answers.replies.values()):
                raise RunError(
                    f"the SuperLink stood still for {stall_s:.0f} s, and updates were lost"
                )
