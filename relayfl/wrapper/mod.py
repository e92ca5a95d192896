"""The ClientApp's optional part. It imports nothing but Flower."""

from collections.abc import Callable

from flwr.app import ConfigRecord, Context, Message, RecordDict

ROLL_CALL = "relayfl.roll-call"
_SAID = ("name", "partition-id", "num-partitions")


def name_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Answer the roll call of `OverRelays(..., roll_call=True)` from the node config.

    Every other message passes untouched. It must come first among the ClientApp's mods.
    """
    if ROLL_CALL not in message.content:
        return call_next(message, context)
    config = context.node_config
    said = ConfigRecord({key: config[key] for key in _SAID if key in config})
    return Message(RecordDict({ROLL_CALL: said}), reply_to=message)
