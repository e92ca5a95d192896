"""Emulate the relay hops at the server, which turn the nodes' replies into what arrives
at the ES.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, RecordDict

from common.arrays import Vector
from common.errors import RunError, log
from common.protocol.messages import Hop, Update
from common.settings import Settings
from common.wireless.plan import ES
from common.wording import listed
from relay.aggregation import NodeMemory, PartialAverage, aggregator_for
from relay.tree import walk_up
from relayfl.wrapper.arrays import Layout, Sent, outline, sent_to_each
from relayfl.wrapper.contents import Key, charged_values, metric, value_bytes
from server.round.outcome import NodeReport, Outcome

_LOSS_KEYS = ("train_loss", "train-loss", "loss")
_LEAST_HALF_FLOAT = 1e-6  # below this, it has under 4 bits
_MOST_NOISE = 10  # times the change; top-k alone reaches about 5 when it sends what it kept


class UnlikeReplies(RunError):
    """The nodes' replies differ in a way that keeps relays from averaging them."""


class AppReply(NamedTuple):
    """This is a node's reply, as the relays see it."""

    content: RecordDict
    sent: Sent
    layout: Layout
    weight: float
    bits: int


class Arrival(NamedTuple):
    """This is a packet that reached the ES."""

    weights: dict[Any, float]
    """These are the weights that the packet's nodes gave their updates. The sender is first."""
    weight: float
    """This is the sum of `weights`, and of the weights of any deferred updates."""
    arrays: dict[Key, Array]
    """These are the arrays that averaging or compression has changed."""


@dataclass
class _Node:
    """This is what is kept of a node between rounds, as long as its replies keep their outline."""

    outline: object = None
    memory: NodeMemory = field(default_factory=NodeMemory)
    deferred_models: tuple[Key, ...] = ()


class _Share(NamedTuple):
    """This is what a node adds to a round: its changes, and their origins with their weights."""

    changes: PartialAverage
    origins: list[tuple[Vector, float]]
    trouble: str = ""


class WrapperTransport:
    """This carries replies that Flower has already brought, as if they had come up the tree.

    With `weight_key`, relays may average by that metric. Without it, they only forward.
    """

    def __init__(self, settings: Settings, weight_key: str | None) -> None:
        self._settings, self._weight_key = settings, weight_key
        self._nodes = defaultdict[int, _Node](_Node)
        self._replies: dict[int, AppReply] = {}
        self._failures: dict[int, str] = {}
        self._shares: dict[int, _Share] = {}

    def load(
        self,
        answers: Mapping[int, RecordDict | str],
        sent: Mapping[int, RecordDict],
        names: Sequence[str],
    ) -> dict[int, AppReply]:
        """Take a round's replies, or why a node has none. Raises UnlikeReplies."""
        self._failures = {node: why for node, why in answers.items() if isinstance(why, str)}
        contents = {node: each for node, each in answers.items() if not isinstance(each, str)}
        starts, replies, first = sent_to_each(sent), dict[int, AppReply](), min(contents, default=0)
        averaged = self._weight_key is not None
        for node, content in sorted(contents.items()):
            if not averaged or node == first:
                layout = Layout(content, starts[node], self._settings.compression, averaged)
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
            replies[node] = AppReply(content, starts[node], layout, weight, max(bits, 8))
        self._replies = {node: replies[node] for node in contents}
        return self._replies

    def exchange(self, hops: Sequence[Hop]) -> Outcome:
        """Carry the loaded replies up the tree. A silent node passes nothing on."""
        reports: dict[int, NodeReport] = {}
        self._shares = {}
        is_true_size = self._settings.uplink.payload_bits == "model"

        def transmit(hop: Hop, heard: list[Update]) -> Sequence[Update]:
            if hop.node not in self._replies:
                return ()
            updates = self._packets(hop, heard)
            loss = metric(self._replies[hop.node].content, *_LOSS_KEYS)
            reports[hop.node] = NodeReport(
                packets=len(updates),
                loss=math.nan if loss is None else loss,
                heard=tuple(sorted({update.sender for update in heard})),
                trouble=self._shares[hop.node].trouble,
                updates=updates if hop.parent == ES and not hop.lost else (),
                bits=tuple(map(self._bits_of, updates)) if is_true_size else (),
            )
            return updates

        walk_up(hops, transmit, {})
        bits = sum(self._bits_of(update) for each in reports.values() for update in each.updates)
        return Outcome(reports, self._failures, received_bytes=bits // 8)

    def arrivals(self, outcome: Outcome, id_at: Mapping[int, Any]) -> list[Arrival]:
        """Unpack what reached the ES, in Flower's order, by which strategies break ties."""
        position = {node: at for at, node in enumerate(self._replies)}
        arrived = [update for report in outcome.reports.values() for update in report.updates]
        arrived.sort(key=lambda update: position[update.members[0]])
        served = sorted(outcome.served, key=position.__getitem__)
        replies = [self._replies[node] for node in served]
        if len({(*each.layout.keys, each.layout.codec) for each in replies}) == 1:
            _check_noise(arrived, replies[0], [self._shares[node] for node in served])
        return [self._unpacked(update, id_at) for update in arrived]

    def _bits_of(self, update: Update) -> int:
        return max(self._replies[member].bits for member in update.members)

    def _packets(self, hop: Hop, heard: list[Update]) -> list[Update]:
        """Do for a node what its own aggregator would."""
        reply, layout = self._replies[hop.node], self._replies[hop.node].layout
        if self._nodes[hop.node].outline != (layout.keys, layout.codec):
            self._nodes[hop.node] = _Node((layout.keys, layout.codec))
        node, aggregator = self._nodes[hop.node], aggregator_for(self._settings, layout.codec)
        vector = layout.vector(reply.content)
        models = layout.models_in(vector, reply.sent)
        origin = layout.origin(reply.sent, models)
        change = vector - origin
        compressed = change[: layout.codec.parameters]
        if (np.abs(compressed) <= np.finfo("f4").max / 2).all():
            if self._settings.compression.method == "fp16":
                _check_half_floats(compressed, is_step=not models)
            own, node.memory = aggregator.encode(hop, change, reply.weight, node.memory)
            share = _Share(own, [] if hop.late else [(origin, reply.weight)])
            if hop.late:
                node.deferred_models = models
            elif own.weight != reply.weight:
                deferred_origin = layout.origin(reply.sent, node.deferred_models)
                share.origins.append((deferred_origin, own.weight - reply.weight))
        else:
            trouble = "has an update with NaN or infinity, which cannot be compressed"
            share = _Share(PartialAverage.empty(layout.codec.size), [], trouble)
        self._shares[hop.node] = share
        updates, node.memory = aggregator.combine(hop, share.changes, heard, node.memory)
        return updates

    def _unpacked(self, update: Update, id_at: Mapping[int, Any]) -> Arrival:
        weights = {id_at[member]: self._replies[member].weight for member in update.members}
        layout = self._replies[update.members[0]].layout
        if list(weights.values()) == [update.weight] and not layout.codec.parameters:
            return Arrival(weights, update.weight, {})
        # The ES knows what it sent to each node, so it can add the mean of their origins.
        weighted = [pair for member in update.members for pair in self._shares[member].origins]
        start: Any = weighted[0][0]
        if any(origin is not start for origin, _ in weighted):
            start = sum(origin * (weight / update.weight) for origin, weight in weighted)
        vector = start + layout.codec.decode(update.payload)
        return Arrival(weights, update.weight, layout.arrays(vector))


def _check_half_floats(change: Vector, is_step: bool) -> None:
    """Warn if fp16 cannot hold a change. A tiny one matters only if a strategy may scale it."""
    largest = np.abs(change).max(initial=0)
    if largest > np.finfo("f2").max or (is_step and 0 < largest < _LEAST_HALF_FLOAT):
        log.warning(
            "Some replies are too large or too small for compression.method=fp16, which spoils "
            "them. Use int8, which scales itself."
        )


def _check_noise(arrived: Sequence[Update], any_reply: AppReply, shares: Sequence[_Share]) -> None:
    """Warn if compression drowns the mean change, as it does for replies that nearly cancel."""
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
