"""In simulation, a worker plays the nodes of a bundle one after the other."""

import time
import traceback
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from client.node import take_part
from common.errors import RunError
from common.learning.objective import choose_device
from common.protocol import bundles
from common.protocol.bundles import ReplyOrFailure
from common.protocol.messages import Reply, TrainInstruction, Update, pack

TURN_S = 0.5
"""No node begins after this, so the wait for a reply is about one node's training."""


def play(orders: Iterable[TrainInstruction]) -> dict[int, ReplyOrFailure]:
    """Children come before their relays. The ES sends again what is left, in whatever bundle."""
    deadline_s, size = time.monotonic() + TURN_S, 0
    inboxes = defaultdict[int, list[Update]](list)
    replies, failures = dict[int, tuple[int, Reply]](), dict[int, ReplyOrFailure]()
    for order in orders:
        if heard := inboxes.pop(order.node, None):
            order = replace(order, updates=(*order.updates, *heard))
            size -= sum(len(update.payload) for update in heard)
        try:
            reply = _play_node(order)
        except Exception as error:  # that node's drop-out, and no other's
            traceback.print_exc()
            failures[order.node] = str(error)
        else:
            replies[order.node] = order.parent, reply
            inboxes[order.parent] += reply.updates
            size += len(reply.memory) + sum(len(update.payload) for update in reply.updates)
        if size >= bundles.MOST_BYTES or time.monotonic() > deadline_s:
            break
    # An update that its relay has taken here goes no further.
    return failures | {
        node: pack(reply, updates=reply.updates if parent in inboxes else ())
        for node, (parent, reply) in replies.items()
    }


def _play_node(order: TrainInstruction) -> Reply:
    # Only a cluster's ES may do without.
    if order.settings.train.device == "cuda" and choose_device(order.settings).type != "cuda":
        raise RunError("train.device=cuda: PyTorch finds no GPU on this worker")
    return take_part(order, lambda: order.updates)
