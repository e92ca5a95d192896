"""The relay hops, emulated at the server: the nodes' replies go in, and what arrives comes out."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Message, RecordDict
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg

from common.learning.average import PartialAverage
from common.protocol.messages import Order, Update, settings_to_json
from common.settings import Settings
from common.wireless.plan import ES, children_first
from common.wording import listed
from relay.aggregation import Deferred, aggregate, own_share
from relayfl.wrapper.arrays import Layout, Sent, outline
from relayfl.wrapper.forwarding import schedule_forwarding
from server.round.accounting import Conduct, Delivery
from server.round.planning import Round
from server.scheduling.schedule import schedule

_LOSS_KEYS = ("train_loss", "train-loss", "loss")


def metric(content: RecordDict, *keys: str) -> float | None:
    """The first of these that the reply has as a single number."""
    found = (record.get(key) for key in keys for record in content.metric_records.values())
    return next((value for value in found if isinstance(value, int | float)), None)


@dataclass
class _Memory:
    """What a node keeps between rounds, for arrays of one outline."""

    outline: object
    residual: Any = None
    deferred: Deferred | None = None


class Relays:
    """With `weight_key` they may average by that metric. Without, they only forward."""

    def __init__(self, settings: Settings, weight_key: str | None) -> None:
        self._settings, self._weight_key = settings, weight_key
        self._settings_json = settings_to_json(settings)
        self._memory: dict[int, _Memory] = {}
        self.planner = schedule_forwarding if weight_key is None else schedule

    def layouts(
        self, replies: Mapping[int, Message], sent: Mapping[int, Message], names: tuple[str, ...]
    ) -> dict[int, Layout]:
        """Raises Flower's own error for replies that cannot be averaged."""
        compression, layouts = self._settings.compression, dict[int, Layout]()
        starts = {id(message.content): Sent(message.content) for message in sent.values()}
        for node in (nodes := sorted(replies)):
            content, start = replies[node].content, starts[id(sent[node].content)]
            if self._weight_key is None or node == nodes[0]:
                layouts[node] = Layout(content, start, compression, self._weight_key is not None)
                shared = outline(content)
            elif (own := outline(content)) == shared:
                layouts[node] = layouts[nodes[0]]
            else:
                odd = [part for part in shared | own if shared.get(part) != own.get(part)]
                raise InconsistentMessageReplies(
                    f"Relays cannot average the replies of {names[nodes[0]]} and {names[node]}, "
                    f"which differ in {listed(odd, 3)}. To forward each, pass average=False."
                )
            if not 0 <= self._weight(content) < math.inf:
                raise InconsistentMessageReplies(
                    f"Relays average by the metric `{self._weight_key}`, and the reply of "
                    f"{names[node]} has none that is a number from 0 up. See weight_key=."
                )
        return layouts

    def _weight(self, content: RecordDict) -> float:
        weight = 1 if self._weight_key is None else metric(content, self._weight_key)
        return math.nan if weight is None else weight

    def carry(
        self, round_: Round, replies: Mapping[int, Message], layouts: Mapping[int, Layout]
    ) -> tuple[list[Message], Delivery]:
        """A message for each packet that reaches the ES. A silent node passes nothing on."""
        inboxes = defaultdict[int, list[Update]](list)
        delivery = Delivery()
        for index in children_first(round_.plan.parent):
            node = int(round_.nodes[index])
            heard = inboxes.pop(node, [])
            if node not in replies:
                continue
            order = Order(
                run_id="0",
                attempt=0,
                round=round_.number,
                node=node,
                name="",
                parent=round_.parent_node(index),
                children={},
                settings_json=self._settings_json,
                aggregate=round_.plan.aggregate,
                late=bool(round_.late[index]),
            )
            content = replies[node].content
            updates = self._send(order, content, layouts[node], heard, delivery.troubles)
            loss = metric(content, *_LOSS_KEYS)
            senders = tuple(sorted({update.sender for update in heard}))
            loss = math.nan if loss is None else loss
            delivery.conduct[node] = Conduct(len(updates), loss, senders)
            if not round_.lost[index]:
                inboxes[order.parent] += updates
        # In the order in which Flower gave the replies, since strategies break ties by it.
        position = {node: at for at, node in enumerate(replies)}
        arrived = sorted(inboxes[ES], key=lambda update: position[update.members[0]])
        delivery.served = sorted((n for u in arrived for n in u.members), key=position.__getitem__)
        return [self._as_reply(u, replies, layouts[u.members[0]]) for u in arrived], delivery

    def _send(
        self,
        order: Order,
        content: RecordDict,
        layout: Layout,
        heard: list[Update],
        troubles: dict[int, str],
    ) -> list[Update]:
        shape = layout.keys, layout.codec
        memory = self._memory.setdefault(order.node, _Memory(shape))
        if memory.outline != shape:
            memory = self._memory[order.node] = _Memory(shape)
        own = PartialAverage.empty(layout.codec.size)
        change, weight = layout.change(content), self._weight(content)
        if not (np.abs(change[: layout.codec.parameters]) <= np.finfo("f4").max / 2).all():
            troubles[order.node] = "has an update with NaN or infinity, which cannot be compressed"
        else:
            own, memory.deferred = own_share(order, change, weight, memory.deferred)
        updates, memory.residual = aggregate(order, own, heard, layout.codec, memory.residual)
        return updates

    def _as_reply(self, update: Update, replies: Mapping[int, Message], layout: Layout) -> Message:
        contents = [replies[member].content for member in update.members]
        first = replies[update.members[0]]
        is_own = len(contents) == 1 and update.weight == self._weight(first.content)
        if is_own and not layout.codec.parameters:
            return first
        records: dict[str, Any] = dict(first.content)
        records |= layout.records(layout.codec.decode(update.payload), first.content)
        if not is_own:
            for name in first.content.metric_records:
                records[name] = self._mean(contents, name, update)
        return Message(content=RecordDict(records), metadata=first.metadata)  # type: ignore[call-overload]

    def _mean(self, contents: list[RecordDict], name: str, update: Update) -> Any:
        """The group's MetricRecord of this name."""
        key, weighted = str(self._weight_key), []
        for content in contents:
            record = content.metric_records[name].copy()
            record[key] = self._weight(content)
            weighted.append(RecordDict({name: record}))
        mean = FedAvg().train_metrics_aggr_fn(weighted, key)
        if key in contents[0].metric_records[name]:
            mean[key] = int(update.weight) if update.weight.is_integer() else update.weight
        return mean
