"""Carry messages in simulation, where one Flower message holds instructions for many nodes."""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from common.errors import RunError
from common.protocol import bundles
from common.protocol.bundles import ReplyOrFailure, size_of
from common.protocol.flower_records import from_content, to_content
from common.protocol.memory import MemoryStore
from common.protocol.messages import Parts, Reply, TrainInstruction, Update, pack, unpack
from common.state.manifest import Manifest
from common.wireless.floor import ES
from common.wording import listed
from relay.tree import Inboxes, walk_up
from server.transports.transport import NodeAnswer, NodeMessage, error_text, one_line, push

_POLL_S = 0.01


class SimulationTransport:
    """This lets a few simulated SuperNodes, which keep no state, play all nodes of a large floor.

    Which nodes share a message never changes a result.
    """

    behind: Sequence[int] = ()

    def __init__(self, manifest: Manifest, grid: Grid, memory: MemoryStore) -> None:
        self.manifest, self._grid, self._memory = manifest, grid, memory
        self._runtime = manifest.settings.runtime
        self._patience_s = self._runtime.start_timeout_s + self._runtime.reply_timeout_s
        self._idle: list[int] = []
        self._busy: dict[int, list[TrainInstruction]] = {}
        """This holds the bundle of each SuperNode that has one."""
        self._open: dict[int, TrainInstruction] = {}
        """These are the instructions without an answer, each after those of its children."""
        self._open_children = defaultdict[int, set[int]](set)
        self._inboxes: Inboxes = {}

    def offline(self) -> Collection[int]:
        deadline_s = time.monotonic() + self._runtime.start_timeout_s
        while not (flower_ids := list(self._grid.get_node_ids())):
            if time.monotonic() > deadline_s:
                raise RunError("no SuperNode came up within runtime.start_timeout_s")
            time.sleep(_POLL_S)
        self._idle = flower_ids
        return ()

    def absent(self) -> Collection[int]:
        return ()

    def model_changed(self, change: bytes) -> None:
        """Ignore the change. A worker holds no node's model, so it always gets the whole one."""

    def exchange(self, messages: Sequence[NodeMessage]) -> list[NodeAnswer]:
        """Send bundle after bundle, as SuperNodes fall idle, until every node has answered."""
        self._open = {each.instruction.node: each.instruction for each in messages}
        self._inboxes = {}
        for instruction in self._open.values():
            self._open_children[instruction.parent].add(instruction.node)
        in_flight, answers = dict[str, int](), dict[int, ReplyOrFailure]()
        deadline_s = time.monotonic() + self._patience_s
        ready = self._next_bundles()
        while self._open:
            if ready:
                flower_ids = [message.metadata.dst_node_id for message in ready]
                in_flight.update(zip(push(self._grid, ready), flower_ids, strict=True))
            time.sleep(_POLL_S)
            arrived = list(self._grid.pull_messages(in_flight))
            for reply in arrived:
                flower_id = in_flight.pop(reply.metadata.reply_to_message_id)
                answers |= self._receive(self._busy.pop(flower_id), reply)
                self._idle.append(flower_id)
                self._patience_s = self._runtime.reply_timeout_s
                deadline_s = time.monotonic() + self._patience_s
            if time.monotonic() > deadline_s:
                names = [each.name for bundle in self._busy.values() for each in bundle]
                raise RunError(
                    f"no reply for {self._patience_s:g} s while waiting for {listed(names, 5)}. "
                    "If one node's training takes that long, raise runtime.reply_timeout_s."
                )
            ready = self._next_bundles() if arrived else []
        return [NodeAnswer(each, answers[each.instruction.node]) for each in messages]

    def _next_bundles(self) -> list[Message]:
        """Make a bundle for each idle SuperNode. A relay goes with or after its children."""
        taken = {instruction.node for bundle in self._busy.values() for instruction in bundle}
        waiting = iter([each for node, each in self._open.items() if node not in taken])
        # Bundles shrink as the round ends, so that the workers finish together.
        share = math.ceil(len(self._open) / (len(self._idle) + len(self._busy)))
        messages = []
        while self._idle:
            packed, size = dict[int, Parts](), 0
            for instruction in waiting:
                if self._open_children[instruction.node] <= packed.keys():
                    packed[instruction.node] = self._packed(instruction)
                    size += size_of(packed[instruction.node])
                    is_full = size + len(instruction.weights) >= bundles.MOST_BYTES
                    if is_full or len(packed) == share:
                        break
            if not packed:
                break
            flower_id = self._idle.pop(0)
            self._busy[flower_id] = bundle = [self._open[node] for node in packed]
            content = to_content(bundles.pack_instructions(bundle[0], list(packed.values())))
            messages.append(Message(content, flower_id, MessageType.TRAIN))
        return messages

    def _packed(self, instruction: TrainInstruction) -> Parts:
        memory = self._memory.load(instruction.node, instruction.round)
        heard = tuple(self._inboxes.get(instruction.node, ()))
        return pack(instruction, settings_json="", weights=b"", memory=memory, updates=heard)

    def _receive(
        self, bundle: list[TrainInstruction], message: Message
    ) -> dict[int, ReplyOrFailure]:
        """Return a bundle's answers without what is not for the ES: memories, relayed updates."""
        if message.has_error():
            # A node's own failure is an answer. Flower keeps a broken worker in its pool, where
            # it would fail most later messages.
            raise RunError(f"a simulation worker was lost: {error_text(message)}")
        answers = bundles.unpack_answers(from_content(message.content))

        def transmitted(instruction: TrainInstruction, _heard: list[Update]) -> Sequence[Update]:
            node, answer = instruction.node, answers[instruction.node]
            del self._open[node]
            self._open_children[instruction.parent].remove(node)
            if isinstance(answer, str):
                answers[node] = one_line(answer)
                return ()
            reply: Reply = unpack(Reply, answer)
            self._memory.save(node, instruction.round, reply.memory)
            for_es = reply.updates if instruction.parent == ES else ()
            answers[node] = pack(reply, memory=b"", updates=for_es)
            return reply.updates

        walk_up([each for each in bundle if each.node in answers], transmitted, self._inboxes)
        return answers
