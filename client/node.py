"""One node's round: train, gather the children's updates, aggregate, transmit."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np
import safetensors.numpy

from client.training import cached_model, score, train
from common.data.on_nodes.reading import Source
from common.data.on_nodes.redaction import redact_errors
from common.protocol.messages import Reply, TrainInstruction, Update
from relay.aggregation import Deferred, aggregate, own_share


def take_part(
    order: TrainInstruction, gather: Callable[[], Sequence[Update]], source: Source | None = None
) -> Reply:
    """The reply's updates are meant for the node's parent; the caller carries them there."""
    codec = cached_model(order.settings_json).codec
    with redact_errors() if order.settings.data.on_nodes else nullcontext():
        if order.scoring:
            sums = score(order, source).astype("<f8").tobytes()
            return Reply(0, 0, updates=(Update(order.node, (order.node,), 1, sums),))
        change, samples, loss = train(order, source)

    memory = safetensors.numpy.load(order.memory) if order.memory else {}

    deferred: Deferred | None = None
    if "deferred" in memory:
        deferred = memory.pop("deferred"), int(memory.pop("deferred_round")[0])
    own, deferred = own_share(order, change, samples, deferred)
    if deferred:
        memory |= {"deferred": deferred[0], "deferred_round": np.array([deferred[1]])}

    heard = gather()
    updates, residual = aggregate(order, own, heard, codec, memory.get("residual"))
    if residual is not None:
        memory["residual"] = residual
    return Reply(
        packets=len(updates),
        loss=loss,
        heard=tuple(sorted({update.sender for update in heard})),
        memory=safetensors.numpy.save(memory) if memory or order.memory else b"",
        updates=() if order.lost else tuple(updates),
    )
