"""Define the optional ClientApp mods.

They import only Flower, and PyTorch if the app has done so.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict

from relayfl.shadowing import import_own

ROLL_CALL = "relayfl.roll-call"
PLACE_KEYS = ("name", "partition-id", "num-partitions")
WORK_KEYS = {
    "samples": "work-samples",
    "batches": "work-batches",
    "flops": "work-flops",
    "map_values": "work-map-values",
    "seconds": "work-seconds",
}
"""This maps each thing that a node may report of its training to the name that it has
in a reply.
"""
_LEGACY_METRICS = "fitres.metrics"  # the only record of a node's own that reaches such a strategy

Next = Callable[[Message, Context], Message]


def name_mod(message: Message, context: Context, call_next: Next) -> Message:
    """Answer the roll call of `OverRelays(..., roll_call=True)` from the node config.

    Every other message passes untouched. It must come first among the ClientApp's mods.

    Args:
        message: The message that the node received.
        context: Flower's context, whose node config has `name` or `partition-id`.
        call_next: The next mod, or the app itself.

    Returns:
        The node's place for a roll call, and otherwise the app's reply.

    Example:
        >>> from flwr.clientapp import ClientApp
        >>> import relayfl
        >>> app = ClientApp(mods=[relayfl.name_mod])
    """
    if ROLL_CALL not in message.content:
        return call_next(message, context)
    config = context.node_config
    said = ConfigRecord({key: config[key] for key in PLACE_KEYS if key in config})
    return Message(RecordDict({ROLL_CALL: said}), reply_to=message)


def work_mod(message: Message, context: Context, call_next: Next) -> Message:
    """Measure the node's training, and add that to its reply for `OverRelays` to charge.

    With PyTorch it counts FLOPs, samples and batches. Otherwise it takes the time.

    Args:
        message: The message that the node received.
        context: Flower's context.
        call_next: The next mod, or the app itself.

    Returns:
        The app's reply. One to a train message also holds the measured work.

    Example:
        >>> from flwr.clientapp import ClientApp
        >>> import relayfl
        >>> app = ClientApp(mods=[relayfl.name_mod, relayfl.work_mod])
    """
    is_training = message.metadata.message_type.partition(".")[0] == MessageType.TRAIN
    if not is_training or ROLL_CALL in message.content:
        return call_next(message, context)
    replies: list[Message] = []
    work = _measure(lambda: replies.append(call_next(message, context)))
    (reply,) = replies
    if reply.has_content():
        content = reply.content
        records: list[Any] = [*content.metric_records.values(), *content.config_records.values()]
        if not any(key in record for record in records for key in WORK_KEYS.values()):
            name = _LEGACY_METRICS if _LEGACY_METRICS in content else "relayfl.work"
            measured = {WORK_KEYS[kind]: amount for kind, amount in work.items() if amount}
            content[name] = ConfigRecord({**content.config_records.get(name, {}), **measured})
    return reply


def _measure(train: Callable[[], None]) -> dict[str, float]:
    work: dict[str, float] = {}

    def timed() -> None:
        started_s = time.perf_counter()
        train()
        work["seconds"] = time.perf_counter() - started_s

    if "torch" not in sys.modules:
        timed()
        return work
    counting = import_own("common.learning.models.counting")

    def counted() -> None:
        work["samples"], work["batches"] = counting.count_samples(timed)

    work["flops"], work["map_values"] = counting.count_work(counted)
    if work["flops"]:
        del work["seconds"]  # counting has slowed it
    return work
