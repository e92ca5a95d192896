"""Partial aggregation: a node's own change and its children's updates become one update."""

from collections.abc import Sequence
from dataclasses import replace

from common.arrays import Vector, Weights
from common.learning.average import PartialAverage
from common.learning.compression import Codec
from common.protocol.messages import TrainInstruction, Update
from common.randomness import generator

Deferred = tuple[Weights | Vector, int]
"""A change that missed its slot, and the round in which it did."""


def own_share(
    order: TrainInstruction, change: Weights | Vector, weight: float, deferred: Deferred | None
) -> tuple[PartialAverage, Deferred | None]:
    """What a node itself adds to this round, and what it keeps for a later one."""
    stragglers = order.settings.stragglers
    own = PartialAverage.empty(len(change))
    if order.late:
        return own, (change, order.round) if stragglers.late == "defer" else deferred
    own.add(change, weight)
    if deferred:
        own.add(deferred[0], weight * stragglers.discount ** (order.round - deferred[1]))
    return own, None


def aggregate(
    order: TrainInstruction,
    own: PartialAverage,
    heard: Sequence[Update],
    codec: Codec,
    residual: Weights | None,
) -> tuple[list[Update], Weights | None]:
    """The packets to send, and the new residual. A node without children is the trivial case.

    The residual is the weighted change that top-k has left unsent so far (error feedback).
    """
    average = PartialAverage(own.total.copy(), own.weight)
    members = [order.node] if own.weight > 0 else []
    forwarded = sorted(heard, key=lambda update: update.sender)  # sums must not depend on timing
    if order.aggregate:
        for update in forwarded:
            average.add(codec.decode(update.payload), update.weight)
            members += update.members
        forwarded = []
    forwarded = [replace(update, sender=order.node) for update in forwarded]
    if residual is not None:
        average.total += residual
    if (mean := average.mean(codec.precision)) is None:
        return forwarded, residual
    rng = generator(order.settings.seed, "rounding", order.round, order.node)
    payload = codec.encode(mean, rng)
    if codec.settings.method == "topk":
        residual = (mean - codec.decode(payload)) * average.weight
    return [Update(order.node, tuple(members), average.weight, payload), *forwarded], residual
