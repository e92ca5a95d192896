"""Define how updates are combined: each node encodes, each relay combines, and the ES finishes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import safetensors.numpy

from common.arrays import Vector, Weights
from common.errors import UpdateError
from common.learning.compression import Codec
from common.protocol.messages import Hop, Update
from common.randomness import generator
from common.settings import Settings


@dataclass
class PartialAverage:
    """This is a weighted sum of model changes. Relays and the ES both use it."""

    total: Vector
    weight: float = 0.0

    @classmethod
    def empty(cls, size: int) -> "PartialAverage":
        return cls(np.zeros(size))

    def add(self, change: Weights | Vector, weight: float) -> None:
        self.total += np.multiply(change, weight, dtype=np.float64)
        self.weight += weight

    def mean(self, precision: Any = np.float32) -> Weights | None:
        """Return the weighted mean, or None if nothing with any weight was added."""
        return (self.total / self.weight).astype(precision) if self.weight > 0 else None


@dataclass(frozen=True)
class NodeMemory:
    """This is what a node keeps from one round to the next."""

    residual: Weights | None = None
    """This is the weighted change that top-k has left unsent so far (error feedback)."""
    deferred: Weights | Vector | None = None
    """This is a change that missed its slot in `deferred_round`."""
    deferred_round: int = 0

    @classmethod
    def from_bytes(cls, stored: bytes) -> "NodeMemory":
        arrays = safetensors.numpy.load(stored) if stored else {}
        deferred_round = int(arrays["deferred_round"][0]) if "deferred" in arrays else 0
        return cls(arrays.get("residual"), arrays.get("deferred"), deferred_round)

    def to_bytes(self) -> bytes:
        arrays: dict[str, np.ndarray] = {} if self.residual is None else {"residual": self.residual}
        if self.deferred is not None:
            arrays |= {"deferred": self.deferred, "deferred_round": np.array([self.deferred_round])}
        return safetensors.numpy.save(arrays)


class Aggregator(Protocol):
    """These three steps turn the nodes' changes into one change of the global model."""

    def encode(
        self, hop: Hop, change: Weights | Vector, weight: float, memory: NodeMemory
    ) -> tuple[PartialAverage, NodeMemory]:
        """Return what a node itself adds to this round, and its new memory."""

    def combine(
        self, hop: Hop, own: PartialAverage, heard: Sequence[Update], memory: NodeMemory
    ) -> tuple[list[Update], NodeMemory]:
        """Return the packets that a node sends, and its new memory. A leaf has heard nothing."""

    def finish(
        self, arrived: Mapping[int, Sequence[Update]]
    ) -> tuple[Weights | None, dict[int, str]]:
        """Return the mean change, if any, and the reason for each sender that was left out."""


@dataclass(frozen=True)
class WeightedMean:
    """This is FedAvg over a tree.

    A relay sends its group's weighted mean, with the group's weight.
    """

    settings: Settings
    codec: Codec

    def encode(
        self, hop: Hop, change: Weights | Vector, weight: float, memory: NodeMemory
    ) -> tuple[PartialAverage, NodeMemory]:
        stragglers = self.settings.stragglers
        own = PartialAverage.empty(len(change))
        if hop.late and stragglers.late == "defer":
            return own, replace(memory, deferred=change, deferred_round=hop.round)
        if hop.late:
            return own, memory
        own.add(change, weight)
        if memory.deferred is not None:
            discount = stragglers.discount ** (hop.round - memory.deferred_round)
            own.add(memory.deferred, weight * discount)
        return own, NodeMemory(memory.residual)

    def combine(
        self, hop: Hop, own: PartialAverage, heard: Sequence[Update], memory: NodeMemory
    ) -> tuple[list[Update], NodeMemory]:
        average = PartialAverage(own.total.copy(), own.weight)
        members = [hop.node] if own.weight > 0 else []
        forwarded = []
        for update in sorted(heard, key=lambda update: update.sender):  # not by time of arrival
            if hop.aggregate:
                average.add(self.codec.decode(update.payload), update.weight)
                members += update.members
            else:
                forwarded.append(replace(update, sender=hop.node))
        if memory.residual is not None:
            average.total += memory.residual
        mean = average.mean(self.codec.precision)
        if mean is None:
            return forwarded, memory
        rng = generator(self.settings.seed, "rounding", hop.round, hop.node)
        payload = self.codec.encode(mean, rng)
        if self.codec.settings.method == "topk":
            memory = replace(memory, residual=(mean - self.codec.decode(payload)) * average.weight)
        return [Update(hop.node, tuple(members), average.weight, payload), *forwarded], memory

    def finish(
        self, arrived: Mapping[int, Sequence[Update]]
    ) -> tuple[Weights | None, dict[int, str]]:
        average, refused = PartialAverage.empty(self.codec.size), {}
        for sender, updates in sorted(arrived.items()):  # not by time of arrival
            try:
                changes = [self.codec.decode(update.payload) for update in updates]
            except UpdateError as error:
                refused[sender] = str(error)
                continue
            for update, change in zip(updates, changes, strict=True):
                average.add(change, update.weight)
        return average.mean(), refused


def aggregator_for(settings: Settings, codec: Codec) -> Aggregator:
    """Return the aggregator that the nodes and the ES of a run all use."""
    return WeightedMean(settings, codec)
