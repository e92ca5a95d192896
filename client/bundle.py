"""Play the nodes of a bundle one after the other, as a worker does in simulation."""

import time
import traceback
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from client.node import take_part
from common.errors import RunError
from common.learning.objective import choose_device
from common.protocol import bundles
from common.protocol.bundles import ReplyOrFailure
from common.protocol.messages import Reply, TrainInstruction, Update, pack
from relay.tree import Inboxes, walk_up

TURN_S = 0.5
"""No node of a bundle begins after this time, so a reply takes about one node's training."""


def play(instructions: Iterable[TrainInstruction]) -> dict[int, ReplyOrFailure]:
    """Play nodes, children first, until time or room runs out. The ES sends the rest again."""
    deadline_s, size = time.monotonic() + TURN_S, 0
    inboxes: Inboxes = {}
    replies, failures = dict[int, tuple[int, Reply]](), dict[int, ReplyOrFailure]()

    def within_limits() -> Iterator[TrainInstruction]:
        for instruction in instructions:
            yield instruction
            if size >= bundles.MOST_BYTES or time.monotonic() > deadline_s:
                return

    def transmit(instruction: TrainInstruction, heard: list[Update]) -> Sequence[Update]:
        nonlocal size
        if heard:
            instruction = replace(instruction, updates=(*instruction.updates, *heard))
            size -= sum(len(update.payload) for update in heard)
        try:
            reply = _play_node(instruction)
        except Exception as error:  # only this node drops out
            traceback.print_exc()
            failures[instruction.node] = str(error)
            return ()
        replies[instruction.node] = instruction.parent, reply
        size += len(reply.memory) + sum(len(update.payload) for update in reply.updates)
        return reply.updates

    walk_up(within_limits(), transmit, inboxes)
    # An update that its relay has already taken here need not travel to the ES.
    return failures | {
        node: pack(reply, updates=reply.updates if parent in inboxes else ())
        for node, (parent, reply) in replies.items()
    }


def _play_node(instruction: TrainInstruction) -> Reply:
    settings = instruction.settings
    # On a cluster the ES may lack a GPU, so each worker checks for itself.
    if settings.train.device == "cuda" and choose_device(settings).type != "cuda":
        raise RunError("train.device=cuda: PyTorch finds no GPU on this worker")
    return take_part(instruction, lambda: instruction.updates)
