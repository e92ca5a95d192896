"""Define the ClientApp. It imports little, because a SuperNode starts it anew for every message."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from common.protocol.flower_records import from_content, to_content

DEVICE_KEY = "device"
"""This node config key holds the address of the node's device process. Simulation has none."""

app = ClientApp()


@app.query()
def roll_call(message: Message, context: Context) -> Message:
    return _ask_device("RollCall", message, context)


@app.train()
def train(message: Message, context: Context) -> Message:
    if DEVICE_KEY in context.node_config:
        return _ask_device("TakePart", message, context)
    from client.bundle import play
    from common.protocol.bundles import pack_answers, unpack_instructions

    answers = play(unpack_instructions(from_content(message.content)))
    return Message(to_content(pack_answers(answers)), reply_to=message)


def _ask_device(method: str, message: Message, context: Context) -> Message:
    from client.device_link import ask

    address = str(context.node_config[DEVICE_KEY])
    parts = from_content(message.content)
    return Message(to_content(ask(address, method, parts, message.metadata.ttl)), reply_to=message)
