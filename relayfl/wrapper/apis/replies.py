"""Convert the newer API's replies to answers for the relays, and arrived packets back
to replies.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg

from relayfl.wrapper.places import NodeId
from relayfl.wrapper.transport import Arrival
from server.transports.transport import error_text


def answers_of(replies: list[Message], sent: Sequence[Message]) -> dict[NodeId, RecordDict | str]:
    """Return each node's content or error.

    The SuperLink signs the errors that it writes for a node with its own id.
    """
    addressed = {message.metadata.message_id: message.metadata.dst_node_id for message in sent}
    answers: dict[NodeId, RecordDict | str] = {}
    for reply in replies:
        sender = reply.metadata.src_node_id
        if reply.has_content():
            answers[sender] = reply.content
        elif sender in addressed.values():
            answers[sender] = error_text(reply)
        else:
            answers[addressed.get(reply.metadata.reply_to_message_id, sender)] = error_text(reply)
    return answers


def as_reply(packet: Arrival, answers: Mapping[Any, Message], weight_key: str) -> Message:
    """Return the sender's reply, with the group's arrays and the weighted mean of its metrics."""
    first = answers[next(iter(packet.weights))]
    is_own = list(packet.weights.values()) == [packet.weight]
    if is_own and not packet.arrays:
        return first
    records: dict[str, Any] = dict(first.content)
    for name, record in first.content.array_records.items():
        arrays = {key: packet.arrays.get((name, key), array) for key, array in record.items()}
        records[name] = ArrayRecord(arrays)
    for name in () if is_own else first.content.metric_records:
        weighted = []
        for id_, weight in packet.weights.items():
            own = MetricRecord({**answers[id_].content.metric_records[name], weight_key: weight})
            weighted.append(RecordDict({name: own}))
        records[name] = FedAvg().train_metrics_aggr_fn(weighted, weight_key)
        if weight_key in first.content.metric_records[name]:
            is_whole = packet.weight.is_integer()
            records[name][weight_key] = int(packet.weight) if is_whole else packet.weight
    return Message(content=RecordDict(records), metadata=first.metadata)  # type: ignore[call-overload]
