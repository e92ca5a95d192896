"""Keep a relay's inbox, which takes one delivery from each planned child in the current round."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from common.errors import UpdateError
from common.learning.compression import Codec
from common.protocol.messages import TrainInstruction, Update, check_group

RoundKey = tuple[str, int, int]
"""A round is identified by the run's id, the attempt and the round's number."""


class Unexpected(UpdateError):
    """The update is not wanted, whatever it holds."""


@dataclass
class Slot:
    """This is the inbox of one round."""

    instruction: TrainInstruction
    codec: Codec
    is_open: bool = True
    started: set[int] = field(default_factory=set)
    accepted: dict[int, list[Update]] = field(default_factory=dict)
    refused: dict[int, str] = field(default_factory=dict)

    @property
    def key(self) -> RoundKey:
        return self.instruction.run_id, self.instruction.attempt, self.instruction.round

    @property
    def is_complete(self) -> bool:
        return len(self.accepted) + len(self.refused) == len(self.instruction.children)


class Inbox:
    """This hands the updates that the gRPC service receives to the thread that plays the round."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._slot: Slot | None = None

    @contextmanager
    def opened(self, instruction: TrainInstruction, codec: Codec) -> Iterator[Slot]:
        with self._changed:
            slot = self._slot = Slot(instruction, codec)
            self._changed.notify_all()
        try:
            yield slot
        finally:
            self.gather(slot, 0)
            slot.accepted.clear()

    def gather(self, slot: Slot, timeout_s: float) -> list[Update]:
        """Wait for the children, then close. Whoever is missing is left out."""
        with self._changed:
            self._changed.wait_for(lambda: slot.is_complete, timeout_s)
            slot.is_open = False
            return [update for updates in slot.accepted.values() for update in updates]

    def admit(self, key: RoundKey, caller: int, timeout_s: float) -> tuple[Slot, int]:
        """Let the child with this certificate begin to send; also returns its place on the floor.

        It may be ahead of its relay's instruction, and then waits.
        """

        def is_decided() -> bool:
            slot = self._slot
            return slot is not None and slot.key[:2] == key[:2] and slot.key[2] >= key[2]

        with self._changed:
            if not self._changed.wait_for(is_decided, timeout_s) or self._slot is None:
                raise Unexpected("this node has no instruction for that run and round")
            slot = self._slot
            if slot.key != key or not slot.is_open:
                raise Unexpected("that round is over")
            planned = slot.instruction
            sender = {planned.key_of(child): child for child in planned.children}.get(caller)
            if sender is None:
                raise Unexpected("the sender is not a planned child")
            if sender in slot.started:
                raise Unexpected("the sender has already sent its update")
            slot.started.add(sender)
            return slot, sender

    def accept(self, slot: Slot, sender: int, updates: list[Update]) -> None:
        """Take all that a child sent. Raises UpdateError if any of it is malformed or late."""
        check_group(updates, slot.instruction.group_of(sender), slot.instruction.settings)
        for each in updates:
            slot.codec.decode(each.payload)
        with self._changed:
            if not slot.is_open:
                raise Unexpected("that round is over")
            slot.accepted[sender] = updates
            self._changed.notify_all()

    def refuse(self, slot: Slot, sender: int, reason: str) -> None:
        """Stop waiting for a child whose one attempt failed."""
        with self._changed:
            slot.refused[sender] = reason
            self._changed.notify_all()
