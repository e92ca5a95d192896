"""A wrapped run in Flower's terms: messages out, replies in, and a round on record."""

import logging
from collections.abc import Mapping
from typing import Any

from flwr.app import ArrayRecord, Message, RecordDict
from flwr.serverapp import Grid

from common.errors import RunError
from common.files import Row
from relayfl.wrapper.emulation import Emulation, Outcome
from relayfl.wrapper.places import Places
from relayfl.wrapper.record import Record
from server.carriers.carrier import error_text

log = logging.getLogger(__name__)


class WrappedRun:
    """A round is opened, closed when its replies are in, and committed once it is evaluated."""

    def __init__(self, places: Places, emulation: Emulation, record: Record | None) -> None:
        self._places, self._emulation, self._record = places, emulation, record
        self.has_begun = self.had_candidates = self._is_open = False
        self._outcome: Outcome | None = None
        self._place_of: dict[int, int] = {}
        self._model = ArrayRecord()
        self._metrics: dict[str, Mapping[str, Any]] = {}
        self._events: list[str] = []

    def open_round(self, grid: Grid, messages: list[Message], model: ArrayRecord) -> list[Message]:
        self.commit()
        by_id = {message.metadata.dst_node_id: message for message in messages}
        if len(by_id) < len(messages):
            raise RunError("the strategy sends a node several train messages; a plan has one each")
        self._place_of = self._places.take(grid, by_id.keys())
        offered = {self._place_of[id_]: by_id[id_] for id_ in by_id if id_ in self._place_of}
        self._emulation.open_round(self._places.site, offered)
        self.has_begun = self._is_open = True
        self.had_candidates, self._model = bool(messages), model
        return list(self._emulation.asked.values())

    def close_round(self, replies: list[Message]) -> tuple[list[Message], list[RecordDict], Row]:
        """What the strategy is to get, the nodes' own replies in that, and the round's totals."""
        if not self._is_open:
            raise RunError("aggregate_train was called twice for one configure_train")
        self._is_open, asked = False, self._emulation.asked
        by_message = {message.metadata.message_id: node for node, message in asked.items()}
        answers, troubles = dict[int, Message](), dict.fromkeys(asked, "dropped out: no reply came")
        for reply in replies:
            # The SuperLink signs the errors that it writes for a node with its own id.
            node = self._place_of.get(reply.metadata.src_node_id)
            node = by_message.get(reply.metadata.reply_to_message_id) if node is None else node
            if node is None or node not in asked:
                self.say(
                    f"ignored a reply from Flower's node {reply.metadata.src_node_id}, unasked"
                )
            elif reply.has_error():
                troubles[node] = f"dropped out: {error_text(reply)}"
            else:
                answers[node] = reply
                troubles.pop(node, None)
        self._outcome = outcome = self._emulation.close_round(answers)
        for node, why in sorted((troubles | outcome.delivery.troubles).items()):
            self.say(f"{outcome.scenario.names[node]} {why}")
        if outcome.round.plan.note:
            self.say(outcome.round.plan.note)
        arrived = outcome.delivery.messages + [reply for reply in replies if reply.has_error()]
        members = [answers[node].content for node in outcome.delivery.members]
        return arrived, members, outcome.account.totals

    def note(
        self, prefix: str, metrics: Mapping[str, Any] | None, model: ArrayRecord | None = None
    ) -> None:
        """The app's metrics, under the prefix of their columns, and its newest model."""
        if metrics and (self._is_open or self._outcome):
            self._metrics[prefix] = dict(metrics)
        self._model = self._model if model is None else model

    def say(self, event: str) -> None:
        self._events.append(event)
        log.warning("Round %d: %s.", self._emulation.number, event.removesuffix("."))

    def commit(self) -> None:
        if self._is_open:
            self._is_open, self._outcome = False, self._emulation.close_unseen()
            self.say("the strategy around OverRelays withheld the replies; charged as planned")
        outcome, metrics, events = self._outcome, self._metrics, self._events
        self._outcome, self._metrics, self._events = None, {}, []
        if outcome and self._record:
            self._record.commit(outcome, metrics, events, self._model)

    def end(self) -> None:
        """A round that was cut short before its replies came is not recorded."""
        self._is_open = False
        self.commit()
        if self._record:
            self._record.write_report()
