"""Carry messages on the testbed, where every node gets one a round, and children call
their relays.
"""

import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from common.errors import RunError, StallError, UpdateError
from common.protocol.bundles import ReplyOrFailure
from common.protocol.flower_records import to_content
from common.protocol.messages import Reply, TrainInstruction, pack, unpack, weights_digest
from common.state.manifest import Manifest
from common.wireless.floor import ES
from server.transports.registry import POLL_S, NodeRegistry
from server.transports.transport import (
    EXPIRED,
    NodeAnswer,
    NodeMessage,
    parts_of,
    push,
    read_replies,
    within,
)

_UNNOTICED_STALL_S = 3.0
_NO_REPLY = "no reply within runtime.reply_timeout_s"


class TestbedTransport:
    """This sends each node its own message, on Flower's deployment runtime."""

    def __init__(self, manifest: Manifest, grid: Grid) -> None:
        settings = manifest.settings
        self._grid, self._runtime = grid, settings.runtime
        self._registry = NodeRegistry(manifest, grid)
        self._everyone = set(range(settings.network.nodes))
        unjoined = {node for node, member in enumerate(manifest.members) if not member.digest}
        self._awaited = self._everyone - unjoined
        self._patience_s = self._runtime.start_timeout_s
        self._lacked: dict[int, bytes] = {}
        """This is the change that each node lacks, if the node is known to hold a model."""
        self._exchanges = 0
        self.behind: list[int] = []

    @property
    def manifest(self) -> Manifest:
        return self._registry.manifest

    def absent(self) -> set[int]:
        if self._awaited:
            self.offline()
        return self._everyone - self._registry.flower_id.keys()

    def offline(self) -> Collection[int]:
        """Wait for every node at the start and after a stall, and else only if none is left."""
        registry, runtime, started_s = self._registry, self._runtime, time.monotonic()
        while True:
            registry.ask(registry.update)
            silent = self._everyone - registry.flower_id.keys() - registry.refused
            waited_s = time.monotonic() - started_s
            has_nobody = silent and not registry.flower_id and waited_s < runtime.start_timeout_s
            if not has_nobody and not (self._awaited & silent and waited_s < self._patience_s):
                break
            time.sleep(POLL_S)
        if not registry.flower_id and silent:
            raise registry.silence()
        if not registry.flower_id:
            raise RunError(f"no node can go on. {registry.complaint}")
        self._awaited = set()
        return silent

    def model_changed(self, change: bytes) -> None:
        self._lacked = {node: change for node, lacked in self._lacked.items() if not lacked}

    def exchange(self, messages: Sequence[NodeMessage]) -> list[NodeAnswer]:
        """Send all messages at once, and wait. A node that fails must answer a roll call again."""
        instructions = {each.instruction.node: each.instruction for each in messages}
        self._exchanges += 1
        self.behind = [node for node in instructions if node not in self._lacked]
        answers, failed, stall_s = self._send_and_wait(instructions)
        for node in failed:
            del self._registry.flower_id[node]
        replies = [NodeAnswer(each, answers[each.instruction.node]) for each in messages]
        outcome = read_replies(replies)
        # The nodes are not to blame for what was lost while the ES stood still.
        is_stall = stall_s > max(_UNNOTICED_STALL_S, self._runtime.child_timeout_s / 2)
        if is_stall and outcome.troubles():
            self._awaited, self._patience_s = failed, self._runtime.reply_timeout_s
            raise StallError(f"the edge server stood still for {stall_s:.0f} s, and lost updates")
        for node in instructions:
            self._lacked.pop(node, None)
        if self.manifest.settings.compression.downlink != "none":
            self._lacked |= dict.fromkeys(outcome.reports, b"")
        return replies

    def _send_and_wait(
        self, instructions: dict[int, TrainInstruction]
    ) -> tuple[dict[int, ReplyOrFailure], set[int], float]:
        """Return each node's answer, the nodes that gave none, and the ES's longest pause."""
        answers: dict[int, ReplyOrFailure] = dict.fromkeys(instructions, _NO_REPLY)
        failed, stall_s, polled_s = set(instructions), 0.0, time.monotonic()
        silent, deadline_s = self._send(list(instructions.values()))
        while silent and polled_s < deadline_s:
            time.sleep(POLL_S)
            with suppress(TimeoutError):
                pull = partial(self._grid.pull_messages, list(silent))
                for reply in within(deadline_s - time.monotonic(), pull):
                    # Matching by message id drops late, stray and repeated replies.
                    node = silent.pop(reply.metadata.reply_to_message_id, None)
                    if node is None:
                        continue
                    if node not in self.behind and _lacks_model(reply):  # it restarted unnoticed
                        self.behind.append(node)
                        again, again_until_s = self._send([instructions[node]])
                        silent, deadline_s = silent | again, max(deadline_s, again_until_s)
                        continue
                    answers[node] = _answer_in(reply)
                    if not reply.has_error():
                        failed.remove(node)
            stall_s, polled_s = max(stall_s, time.monotonic() - polled_s), time.monotonic()
        return answers, failed, stall_s

    def _send(self, instructions: list[TrainInstruction]) -> tuple[dict[str, int], float]:
        """Return the node of each message's id, and the time at which the last one expires."""
        digest = weights_digest(instructions[0].weights) if instructions and self._lacked else None
        messages = [self._address(instruction, digest) for instruction in instructions]
        expiry_s = time.monotonic() + max((each.metadata.ttl for each in messages), default=0)
        ids = self._registry.ask(partial(push, self._grid, messages)) if messages else []
        return {id_: each.node for id_, each in zip(ids, instructions, strict=True)}, expiry_s

    def _address(self, instruction: TrainInstruction, digest: str | None) -> Message:
        if instruction.node not in self.behind:  # it holds the model before, so the change will do
            change = self._lacked[instruction.node]
            instruction = replace(instruction, weights=change, change_to=digest)
        presence, parent = self._registry.presence, instruction.parent
        involved = {instruction.node, parent, *instruction.children} - {ES}
        parts = pack(
            instruction,
            attempt=(instruction.attempt + self._exchanges) % 2**64,
            keys={node: presence[node].node for node in involved},
            parent_address="" if parent == ES else presence[parent].relay_address,
        )
        # Once the ES has stopped waiting, the message expires instead of being worked on.
        nested_s = instruction.gather_timeout_s - self._runtime.child_timeout_s
        ttl_s = self._runtime.reply_timeout_s + nested_s
        flower_id = self._registry.flower_id[instruction.node]
        return Message(to_content(parts), flower_id, MessageType.TRAIN, ttl=ttl_s)


def _answer_in(reply: Message) -> ReplyOrFailure:
    if reply.has_error() and reply.error.code in EXPIRED:
        return _NO_REPLY
    try:
        return parts_of(reply)
    except UpdateError as error:
        return str(error)


def _lacks_model(reply: Message) -> bool:
    try:
        return bool(unpack(Reply, parts_of(reply)).lacks_model)
    except UpdateError:  # `read_replies` reports that
        return False
