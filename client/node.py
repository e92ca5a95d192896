"""One node's round: train, gather the children's updates, aggregate, transmit."""

from collections.abc import Callable, Sequence

import numpy as np
import safetensors.numpy

from client.training import train, workbench
from common.learning.average import PartialAverage
from common.messages import Order, Reply, Update
from relay.aggregation import aggregate


def take_part(order: Order, gather: Callable[[], Sequence[Update]]) -> Reply:
    """The reply's updates are meant for the node's parent; the caller carries them there."""
    stragglers, codec = order.settings.stragglers, workbench(order.settings_json)[0].codec
    memory = safetensors.numpy.load(order.memory) if order.memory else {}
    change, samples, loss = train(order)

    own = PartialAverage.empty(codec.size)
    if not order.late:
        own.add(change, samples)
        if (deferred := memory.pop("deferred", None)) is not None:
            age = order.round - int(memory.pop("deferred_round")[0])
            own.add(deferred, samples * stragglers.discount**age)
    elif stragglers.late == "defer":
        memory |= {"deferred": change, "deferred_round": np.array([order.round])}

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
