"""A wrapped run in Flower's terms: messages out, replies in, and a round on record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.serverapp import Grid

from common.arrays import Mask
from common.errors import InputError, RunError, log
from common.files import Row
from common.settings import Settings
from common.settings.wireless import MAX_CANDIDATES
from common.wireless.plan import ChannelState, Plan
from common.wireless.pricing import Bill
from relayfl.terminal.advice import warn_of_absences
from relayfl.wrapper.places import Places
from relayfl.wrapper.record import Record
from relayfl.wrapper.relaying import Relays
from relayfl.wrapper.workload import AppEstimate
from server.carriers.carrier import error_text
from server.round.accounting import Delivery, as_planned
from server.round.driver import ClosedRound, RoundDriver
from server.round.ledger import Ledger
from server.round.planning import Round
from server.round.scenario import Scenario


class WrappedRun:
    """A round is opened, closed when its replies are in, and committed once it is evaluated."""

    def __init__(
        self, places: Places, estimate: AppEstimate, relays: Relays, record: Record | None
    ) -> None:
        self._places, self._estimate, self._relays = places, estimate, relays
        self._record = record
        self._driver = RoundDriver(Ledger.opened(0))
        self.number = 0
        self.had_candidates = self._is_open = self._was_empty = False
        self._closed: ClosedRound | None = None
        self._place_of: dict[int, int] = {}
        self._asked: dict[int, Message] = {}
        """The round's participants, by their place on the floor, with their messages."""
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
        if len(offered) > MAX_CANDIDATES:
            raise InputError(
                f"the strategy chose {len(offered)} nodes; the limit is {MAX_CANDIDATES} a round"
            )
        self.number += 1
        self._estimate.read_sent(offered)
        round_ = self._plan(self._estimate.scenario(self._places.site))
        taking_part = set(round_.nodes[round_.plan.taking_part].tolist())
        self._asked = {node: message for node, message in offered.items() if node in taking_part}
        self._is_open = True
        self.had_candidates, self._model = bool(messages), model
        return list(self._asked.values())

    def _plan(self, scenario: Scenario, barred: Mask | None = None) -> Round:
        """Nobody sends to a `barred` candidate, or hears it."""

        def planner(state: ChannelState, settings: Settings) -> tuple[Plan, Bill]:
            if barred is not None:
                usable = ~barred[:, None] & np.append(~barred, True)
                state = replace(state, gain=state.gain * usable)
            return self._relays.planner(state, settings)

        drawn = np.array(sorted(self._place_of.values()), np.intp)
        return self._driver.open(scenario, self.number, (), drawn, planner)

    def close_round(self, replies: list[Message]) -> tuple[list[Message], list[RecordDict], Row]:
        """What the strategy is to get, the nodes' own replies in that, and the round's totals."""
        if not self._is_open:
            raise RunError("aggregate_train was called twice for one configure_train")
        self._is_open = False
        answers, troubles = self._sort_replies(replies)
        guessed = self._driver.round.scenario
        layouts = self._relays.layouts(answers, self._asked, guessed.names)
        self._estimate.read_replies(answers, layouts)
        self._plan_again(guessed, self._estimate.scenario(guessed.site))
        arrived, delivery = self._relays.carry(self._driver.round, answers, layouts)
        delivery.troubles = troubles | delivery.troubles
        delivery.received_bytes = len(arrived) * self._estimate.update_bits // 8
        closed = self._close(delivery)
        for event in closed.events:
            self.say(event)
        arrived += [reply for reply in replies if reply.has_error()]
        return arrived, [answers[node].content for node in delivery.served], closed.totals

    def _sort_replies(self, replies: list[Message]) -> tuple[dict[int, Message], dict[int, str]]:
        """By place: those with content, and why the other participants gave none."""
        by_message = {message.metadata.message_id: node for node, message in self._asked.items()}
        answers: dict[int, Message] = {}
        troubles = dict.fromkeys(self._asked, "dropped out: no reply came")
        for reply in replies:
            sender = reply.metadata.src_node_id
            # The SuperLink signs the errors that it writes for a node with its own id.
            node = self._place_of.get(sender, by_message.get(reply.metadata.reply_to_message_id))
            if node is None or node not in self._asked:
                self.say(f"ignored a reply from Flower's node {sender}, unasked")
            elif reply.has_error():
                troubles[node] = f"dropped out: {error_text(reply)}"
            else:
                answers[node] = reply
                troubles.pop(node, None)
        return answers, troubles

    def _plan_again(self, guessed: Scenario, true: Scenario) -> None:
        """With the true sample counts and size, but only for nodes that were sent their message."""
        same_size = guessed.payload_bits == true.payload_bits
        if same_size and np.array_equal(guessed.samples, true.samples):
            return
        round_ = self._plan(true)
        unasked = ~np.isin(round_.nodes, list(self._asked))
        if (round_.plan.taking_part & unasked).any():
            self._plan(true, barred=unasked)

    def _close(self, delivery: Delivery) -> ClosedRound:
        round_ = self._driver.round
        if self._place_of and (round_.plan.participants or not self._was_empty):
            warn_of_absences(round_)
            self._was_empty |= not round_.plan.participants
        self._closed = self._driver.close(delivery)
        return self._closed

    def note(
        self, prefix: str, metrics: Mapping[str, Any] | None, model: ArrayRecord | None = None
    ) -> None:
        """The app's metrics, under the prefix of their columns, and its newest model."""
        if metrics and (self._is_open or self._closed):
            self._metrics[prefix] = dict(metrics)
        self._model = self._model if model is None else model

    def say(self, event: str) -> None:
        self._events.append(event)
        log.warning("Round %d: %s.", self.number, event.removesuffix("."))

    def commit(self) -> None:
        if self._is_open:
            self._is_open = False
            self._close(Delivery(as_planned(self._driver.round).conduct))
            self.say("the strategy around OverRelays withheld the replies; charged as planned")
        closed, metrics, events = self._closed, self._metrics, self._events
        self._closed = None
        self._metrics, self._events = {}, []
        if closed and self._record:
            self._record.commit(closed, metrics, events, self._model)

    def end(self) -> None:
        """A round that was cut short before its replies came is not recorded."""
        self._is_open = False
        self.commit()
        if self._record:
            self._record.write_report()
