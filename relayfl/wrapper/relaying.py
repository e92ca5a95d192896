"""The relay hops, emulated at the server: the nodes' replies go in, and what arrives comes out."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, RecordDict

from common.arrays import Vector
from common.errors import RunError, log
from common.learning.average import PartialAverage
from common.protocol.messages import TrainInstruction, Update
from common.settings import Settings
from common.state.manifest import Manifest, manifest_to_json
from common.wireless.plan import ES, children_first
from common.wording import listed
from relay.aggregation import Deferred, aggregate, own_share
from relayfl.wrapper.arrays import Layout, Sent, outline, sent_to_each
from relayfl.wrapper.contents import Key, charged_values, metric, value_bytes
from relayfl.wrapper.forwarding import schedule_forwarding
from server.energy.accounting import Delivery, NodeReport
from server.round.planning import Round
from server.scheduling.schedule import schedule

_LOSS_KEYS = ("train_loss", "train-loss", "loss")
_LEAST_HALF_FLOAT = 1e-6  # below this, it has under 4 bits
_MOST_NOISE = 10  # times the change; top-k alone reaches about 5 when it sends what it kept


class UnlikeReplies(RunError):
    """Relays cannot average them."""


class Reply(NamedTuple):
    """A node's, as the relays see it."""

    content: RecordDict
    sent: Sent
    layout: Layout
    weight: float
    bits: int


class Packet(NamedTuple):
    """It reached the ES."""

    weights: dict[Any, float]
    """Of each node whose update is in it, as that node gave it. The sender is first."""
    weight: float
    """Their sum, with that of any deferred updates."""
    arrays: dict[Key, Array]
    """Those that averaging or compression has changed."""


@dataclass
class _Memory:
    """What a node keeps between rounds, for arrays of one outline."""

    outline: object
    residual: Any = None
    deferred: Deferred | None = None
    deferred_models: tuple[Key, ...] = ()


class _Share(NamedTuple):
    """What a node adds to a round: its changes, and the origins of these with their weights."""

    changes: PartialAverage
    origins: list[tuple[Vector, float]]


class Relays:
    """With `weight_key` they may average by that metric. Without, they only forward."""

    def __init__(self, settings: Settings, weight_key: str | None) -> None:
        self._settings, self._weight_key = settings, weight_key
        self._settings_json = manifest_to_json(Manifest(settings))
        self._memory: dict[int, _Memory] = {}
        self.averages = weight_key is not None
        self.planner = schedule if self.averages else schedule_forwarding

    def read(
        self,
        contents: Mapping[int, RecordDict],
        sent: Mapping[int, RecordDict],
        names: Sequence[str],
    ) -> dict[int, Reply]:
        """Raises UnlikeReplies."""
        starts, replies, first = sent_to_each(sent), dict[int, Reply](), min(contents, default=0)
        for node in sorted(contents):
            content = contents[node]
            if not self.averages or node == first:
                layout = Layout(content, starts[node], self._settings.compression, self.averages)
                shared = outline(content)
            elif (own := outline(content)) != shared:
                odd = [part for part in shared | own if shared.get(part) != own.get(part)]
                raise UnlikeReplies(
                    f"Relays cannot average the replies of {names[first]} and {names[node]}, "
                    f"which differ in {listed(odd, 3)}. To forward each, pass average=False."
                )
            weight = 1 if self._weight_key is None else metric(content, self._weight_key)
            if weight is None or not 0 <= weight < math.inf:
                raise UnlikeReplies(
                    f"Relays average by the metric `{self._weight_key}`, and the reply of "
                    f"{names[node]} has none that is a number from 0 up. See weight_key=."
                )
            bits = layout.bits + 8 * sum(map(value_bytes, charged_values(content).values()))
            replies[node] = Reply(content, starts[node], layout, weight, max(bits, 8))
        return {node: replies[node] for node in contents}

    def carry(self, round_: Round, replies: Mapping[int, Reply]) -> tuple[list[Packet], Delivery]:
        """The packets that reach the ES. A silent node passes nothing on."""
        inboxes = defaultdict[int, list[Update]](list)
        delivery, shares = Delivery(), dict[int, _Share]()

        def bits_of(update: Update) -> int:
            return max(replies[member].bits for member in update.members)

        for index in children_first(round_.plan.parent):
            node = int(round_.nodes[index])
            heard = inboxes.pop(node, [])
            if node not in replies:
                continue
            order, reply = self._order(round_, index), replies[node]
            memory, codec = self._memory_of(node, reply.layout), reply.layout.codec
            shares[node] = self._share(order, reply, memory, delivery.troubles)
            own = shares[node].changes
            updates, memory.residual = aggregate(order, own, heard, codec, memory.residual)
            loss = metric(reply.content, *_LOSS_KEYS)
            is_true_size = self._settings.uplink.payload_bits == "model"
            delivery.conduct[node] = NodeReport(
                packets=len(updates),
                loss=math.nan if loss is None else loss,
                heard=tuple(sorted({update.sender for update in heard})),
                bits=tuple(map(bits_of, updates)) if is_true_size else (),
            )
            if not round_.lost[index]:
                inboxes[order.parent] += updates
        # In the order in which Flower gave the replies, since strategies break ties by it.
        position = {node: at for at, node in enumerate(replies)}
        arrived = sorted(inboxes[ES], key=lambda update: position[update.members[0]])
        delivery.served = sorted((n for u in arrived for n in u.members), key=position.__getitem__)
        delivery.received_bytes = sum(map(bits_of, arrived)) // 8
        served = [replies[node] for node in delivery.served]
        if len({(*each.layout.keys, each.layout.codec) for each in served}) == 1:
            _check_noise(arrived, served[0], [shares[node] for node in delivery.served])
        return [_unpacked(update, replies, shares) for update in arrived], delivery

    def _order(self, round_: Round, index: int) -> TrainInstruction:
        return TrainInstruction(
            run_id="0",
            attempt=0,
            round=round_.number,
            node=int(round_.nodes[index]),
            name="",
            parent=round_.parent_node(index),
            children={},
            settings_json=self._settings_json,
            aggregate=round_.plan.aggregate,
            late=bool(round_.late[index]),
        )

    def _memory_of(self, node: int, layout: Layout) -> _Memory:
        shape = layout.keys, layout.codec
        if node not in self._memory or self._memory[node].outline != shape:
            self._memory[node] = _Memory(shape)
        return self._memory[node]

    def _share(
        self, order: TrainInstruction, reply: Reply, memory: _Memory, troubles: dict[int, str]
    ) -> _Share:
        layout = reply.layout
        vector = layout.vector(reply.content)
        models = layout.models_in(vector, reply.sent)
        origin = layout.origin(reply.sent, models)
        change = vector - origin
        if not (np.abs(change[: layout.codec.parameters]) <= np.finfo("f4").max / 2).all():
            troubles[order.node] = "has an update with NaN or infinity, which cannot be compressed"
            return _Share(PartialAverage.empty(layout.codec.size), [])
        if self._settings.compression.method == "fp16":
            _check_half_floats(change[: layout.codec.parameters], is_step=not models)
        own, memory.deferred = own_share(order, change, reply.weight, memory.deferred)
        if order.late:
            memory.deferred_models = models
            return _Share(own, [])
        origins = [(origin, reply.weight)]
        if deferred_weight := own.weight - reply.weight:
            origins.append((layout.origin(reply.sent, memory.deferred_models), deferred_weight))
        return _Share(own, origins)


def _check_half_floats(change: Vector, is_step: bool) -> None:
    """A model's tiny change only shows that it has converged, but a strategy may scale a step."""
    largest = np.abs(change).max(initial=0)
    if largest > np.finfo("f2").max or (is_step and 0 < largest < _LEAST_HALF_FLOAT):
        log.warning(
            "Some replies are too large or too small for compression.method=fp16, which spoils "
            "them. Use int8, which scales itself."
        )


def _check_noise(arrived: Sequence[Update], any_reply: Reply, shares: Sequence[_Share]) -> None:
    """Replies may be far larger than their mean, as when they are masked."""
    layout, codec = any_reply.layout, any_reply.layout.codec
    if not codec.parameters:
        return
    lossy = slice(codec.parameters)
    exact: Any = sum(share.changes.total[lossy] for share in shares)
    got: Any = sum(update.weight * codec.decode(update.payload)[lossy] for update in arrived)
    as_step = exact + sum(start[lossy] * w for share in shares for start, w in share.origins)
    sent = layout.origin(any_reply.sent, tuple(layout.keys))[lossy]
    as_model = as_step - sent * sum(update.weight for update in arrived)
    change = min(np.linalg.norm(as_step), np.linalg.norm(as_model))
    if np.linalg.norm(got - exact) > _MOST_NOISE * change:
        log.warning(
            f"compression.method={codec.settings.method} adds over {_MOST_NOISE} times as much "
            "noise as the replies' mean change, since they nearly cancel. Unless the model has "
            "converged, that spoils it: use compression.method=none."
        )


def _unpacked(update: Update, replies: Mapping[int, Reply], shares: Mapping[int, _Share]) -> Packet:
    weights = {member: replies[member].weight for member in update.members}
    layout = replies[update.members[0]].layout
    if list(weights.values()) == [update.weight] and not layout.codec.parameters:
        return Packet(weights, update.weight, {})
    # The ES knows what it sent to each node, so it can add the mean of their origins.
    weighted = [pair for member in update.members for pair in shares[member].origins]
    start: Any = weighted[0][0]
    if any(origin is not start for origin, _ in weighted):
        start = sum(origin * (weight / update.weight) for origin, weight in weighted)
    vector = start + layout.codec.decode(update.payload)
    return Packet(weights, update.weight, layout.arrays(vector))
