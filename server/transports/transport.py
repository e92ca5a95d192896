"""What the strategy needs from a runtime: deliver a round's orders, and bring back replies."""

import re
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from flwr.app import Message
from flwr.serverapp import Grid

from common.errors import RunError, UpdateError
from common.protocol.flower_records import from_content
from common.protocol.messages import Parts, Reply, TrainInstruction, unpack
from common.state.manifest import Manifest
from server.energy.accounting import Delivery, NodeReport

EXPIRED = (3, 4)  # the error codes that Flower sends for a message, and a reply, that expired
T = TypeVar("T")


@dataclass
class Answers:
    """Every node that got an order is in `replies` or in `failures`."""

    replies: dict[int, Reply] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    received_bytes: int = 0
    behind: list[int] = field(default_factory=list)
    """The nodes that had to be sent the whole model, and not its change."""

    def delivery(self, served: list[int]) -> Delivery:
        conduct = {node: NodeReport(r.packets, r.loss, r.heard) for node, r in self.replies.items()}
        troubles = {node: reply.trouble for node, reply in self.replies.items() if reply.trouble}
        troubles |= {node: f"dropped out: {why}" for node, why in self.failures.items()}
        refused = sorted(self.failures.keys() & self.replies.keys())
        return Delivery(
            conduct, served, troubles, self.received_bytes, behind=self.behind, refused=refused
        )


class Transport(Protocol):
    @property
    def manifest(self) -> Manifest:
        """With `data.on_nodes`, `offline` brings their machines up to date."""

    @property
    def absent(self) -> Collection[int]:
        """The nodes that cannot be given an order, as far as is known without asking."""

    def offline(self, grid: Grid) -> Collection[int]:
        """The nodes that do not answer now. The first call waits for the runtime."""

    def model_changed(self, change: bytes) -> None:
        """With `compression.downlink`: what makes the last model into the next orders' one."""

    def begin(self, orders: Sequence[TrainInstruction]) -> list[Message]:
        """The messages that begin a round. Each order comes after those of its children."""

    def send_and_receive(self, messages: Iterable[Message], grid: Grid) -> list[Message]:
        """The replies that came before the deadline."""

    def answers(self, replies: Iterable[Message]) -> Answers:
        """What the round's replies say."""


def read_answers(sent: Mapping[int, Message], received: Iterable[Message]) -> Answers:
    """Match replies to nodes by message id, which drops late, stray and repeated ones."""
    by_id = {m.metadata.reply_to_message_id: m for m in reversed(list(received))}
    answers = Answers()
    for node, message in sent.items():
        try:
            reply = by_id.get(message.metadata.message_id)
            if reply is None or (reply.has_error() and reply.error.code in EXPIRED):
                raise UpdateError("no reply within runtime.reply_timeout_s")
            parts = parts_of(reply)
            answers.received_bytes += sum(map(len, parts))
            answers.replies[node] = unpack(Reply, parts)
        except UpdateError as error:
            answers.failures[node] = str(error)
    return answers


def parts_of(message: Message) -> Parts:
    if message.has_error():
        raise UpdateError(error_text(message))
    return from_content(message.content)


def error_text(message: Message) -> str:
    """The client's own words, which Flower and Ray wrap in a class name and a traceback."""
    words = re.split(r"Message: |:<'", str(message.error.reason))[-1].removesuffix("'>")
    return one_line(words)


def one_line(words: str) -> str:
    return " ".join(words.split())[:500]


def within(timeout_s: float, call: Callable[[], T]) -> T:
    """Raises TimeoutError and abandons the call. Flower's own calls try again without end."""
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
