"""Define what the strategy needs from a runtime, and the helpers that both runtimes use."""

import re
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import Future
from typing import Protocol, TypeVar, cast

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from common.errors import RunError, UpdateError
from common.protocol.bundles import ReplyOrFailure, size_of
from common.protocol.flower_records import from_content
from common.protocol.messages import Parts, Reply, TrainInstruction, unpack
from common.state.manifest import Manifest
from server.round.outcome import NodeReport, Outcome

EXPIRED = (3, 4)  # the error codes that Flower sends for a message, and a reply, that expired
T = TypeVar("T")
_UNPACKED = RecordDict()


class NodeMessage(Message):
    """This is the strategy's message for one node, which it addresses by its place on the floor.

    The transport packs the instruction into Flower's records, alone or with other nodes'. To do
    that here for each node would make a round of small models 4% slower.
    """

    def __init__(self, instruction: TrainInstruction) -> None:
        super().__init__(_UNPACKED, instruction.node, MessageType.TRAIN)
        self.instruction = instruction


class NodeAnswer(Message):
    """This carries a node's packed reply to the strategy, or the reason why there is none."""

    def __init__(self, message: NodeMessage, answer: ReplyOrFailure) -> None:
        super().__init__(_UNPACKED, reply_to=message)
        self.answer = answer


class Transport(Protocol):
    """This carries messages between the strategy and the nodes, and updates from child to relay.

    The strategy addresses a node by its place on the floor. The transport finds its SuperNode.
    """

    @property
    def manifest(self) -> Manifest:
        """Return the run's manifest.

        With `data.on_nodes`, `offline` brings its members up to date.
        """

    @property
    def behind(self) -> Sequence[int]:
        """Return the nodes that the last exchange had to send the whole model, and not
        its change.
        """

    def offline(self) -> Collection[int]:
        """Return the nodes that do not answer now. The first call waits for the runtime."""

    def absent(self) -> Collection[int]:
        """Return the nodes that cannot be sent a message. Only after a stall does this ask them."""

    def model_changed(self, change: bytes) -> None:
        """Note the compressed change that turns the last model into the next one."""

    def exchange(self, messages: Sequence[NodeMessage]) -> list[NodeAnswer]:
        """Deliver the messages, which list children first. Return one reply or error for each.

        Only a node that sends to the ES has updates in its reply. Raises StallError if the ES
        itself stood still and updates were lost.
        """


def read_replies(replies: Iterable[Message], behind: Sequence[int] = ()) -> Outcome:
    """Return what an exchange's replies say. A malformed reply is its node's failure."""
    reports, failures, received_bytes = {}, {}, 0
    for message in cast(Iterable[NodeAnswer], replies):
        node = message.metadata.src_node_id
        try:
            if isinstance(message.answer, str):
                raise UpdateError(message.answer)
            received_bytes += size_of(message.answer)
            reply = unpack(Reply, message.answer)
            if reply.lacks_model:
                raise UpdateError("it says that it lacks the model that it was sent")
        except UpdateError as error:
            failures[node] = str(error)
            continue
        reports[node] = NodeReport(
            reply.packets, reply.loss, reply.heard, reply.trouble, reply.updates
        )
    return Outcome(reports, failures, received_bytes, tuple(behind))


def parts_of(message: Message) -> Parts:
    if message.has_error():
        raise UpdateError(error_text(message))
    return from_content(message.content)


def error_text(message: Message) -> str:
    """Return the client's own words, which Flower and Ray wrap in a class name and a traceback."""
    words = re.split(r"Message: |:<'", str(message.error.reason))[-1].removesuffix("'>")
    return one_line(words)


def one_line(words: str) -> str:
    return " ".join(words.split())[:500]


def within(timeout_s: float, call: Callable[[], T]) -> T:
    """Make a call, or abandon it and raise TimeoutError. Flower's calls retry without end."""
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(min(timeout_s, threading.TIMEOUT_MAX))


def push(grid: Grid, messages: list[Message]) -> list[str]:
    ids = list(grid.push_messages(messages))
    if len(ids) != len(messages):
        raise RunError("Flower did not accept the round's messages")
    return ids
