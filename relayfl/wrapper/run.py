"""A wrapped run: what the app would send goes in, and who is to get it comes out; then replies."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from common.arrays import Mask
from common.errors import InputError, RunError, log
from common.settings import Settings
from common.settings.wireless import MAX_CANDIDATES
from common.wireless.plan import ChannelState, Plan
from common.wireless.pricing import EnergyCost
from relayfl.terminal.advice import warn_of_absences
from relayfl.wrapper.places import NodeId, Places, Roll
from relayfl.wrapper.record import Record
from relayfl.wrapper.relaying import Packet, Relays
from relayfl.wrapper.telling import missing_updates, round_line, round_metrics
from relayfl.wrapper.uncharged import Uncharged, in_words
from relayfl.wrapper.workload import AppEstimate
from server.energy.accounting import Delivery, as_planned
from server.engine.driver import ClosedRound, RoundDriver
from server.records.rows import GUESSED
from server.round.ledger import Ledger
from server.round.planning import Round
from server.round.scenario import Scenario


class WrappedRun:
    """A round is opened, closed when its replies are in, and committed once it is evaluated."""

    def __init__(
        self, places: Places, estimate: AppEstimate, relays: Relays, record: Record | None
    ) -> None:
        self._places, self.estimate, self._relays = places, estimate, relays
        self._record = record
        self._driver = RoundDriver(Ledger.opened(0))
        self.number = 0
        self.had_candidates = self._is_open = self._was_empty = False
        self._closed: ClosedRound | None = None
        self._place_of: dict[NodeId, int] = {}
        self._asked: dict[int, RecordDict] = {}
        """The round's participants, by their place on the floor, with what they are sent."""
        self._model = ArrayRecord()
        self._metrics: dict[str, Mapping[str, Any]] = {}
        self._events: list[str] = []
        self._spent = Counter[str]()

    def open_round(
        self, roll: Roll, offers: Sequence[tuple[NodeId, RecordDict]], model: ArrayRecord
    ) -> set[NodeId]:
        """The participants among the nodes that the strategy chose."""
        self.commit()
        by_id = dict(offers)
        if len(by_id) < len(offers):
            raise RunError("the strategy sends a node several train messages; a plan has one each")
        self._place_of = self._places.take(roll, by_id.keys())
        offered = {self._place_of[id_]: by_id[id_] for id_ in by_id if id_ in self._place_of}
        if len(offered) > MAX_CANDIDATES:
            raise InputError(
                f"the strategy chose {len(offered)} nodes; the limit is {MAX_CANDIDATES} a round"
            )
        self.number += 1
        self.estimate.read_sent(offered)
        round_ = self._plan(self.estimate.scenario(self._places.site))
        taking_part = set(round_.nodes[round_.plan.taking_part].tolist())
        self._asked = {node: content for node, content in offered.items() if node in taking_part}
        self._is_open = True
        self.had_candidates, self._model = bool(offers), model
        return {id_ for id_, node in self._place_of.items() if node in self._asked}

    def _plan(self, scenario: Scenario, barred: Mask | None = None) -> Round:
        """Nobody sends to a `barred` candidate, or hears it."""

        def planner(state: ChannelState, settings: Settings) -> tuple[Plan, EnergyCost]:
            if barred is not None:
                usable = ~barred[:, None] & np.append(~barred, True)
                state = replace(state, gain=state.gain * usable)
            return self._relays.planner(state, settings)

        drawn = np.array(sorted(self._place_of.values()), np.intp)
        return self._driver.open(scenario, self.number, (), drawn, planner)

    def close_round(self, outcomes: Mapping[NodeId, RecordDict | str], excuse: str) -> list[Packet]:
        """An outcome is a node's reply, or why it has none. `excuse` is for all other nodes."""
        if not self._is_open:
            raise RunError("the strategy aggregated twice for one round that it configured")
        self._is_open = False
        contents, troubles = self._by_place(outcomes, excuse)
        guessed = self._driver.round.scenario
        replies = self._relays.read(contents, self._asked, guessed.names)
        self.estimate.read_replies(replies, self._relays.averages)
        self._plan_again(guessed, self.estimate.scenario(guessed.site))
        packets, delivery = self._relays.carry(self._driver.round, replies)
        delivery.troubles = troubles | delivery.troubles
        self._close(delivery)
        id_at = {node: id_ for id_, node in self._place_of.items()}
        return [
            packet._replace(weights={id_at[node]: w for node, w in packet.weights.items()})
            for packet in packets
        ]

    def _by_place(
        self, outcomes: Mapping[NodeId, RecordDict | str], excuse: str
    ) -> tuple[dict[int, RecordDict], dict[int, str]]:
        contents: dict[int, RecordDict] = {}
        troubles = dict.fromkeys(self._asked, f"dropped out: {excuse}")
        for id_, outcome in outcomes.items():
            node = self._place_of.get(id_)
            if node is None or node not in self._asked:
                self.say(f"ignored a reply from Flower's node {id_}, unasked")
            elif isinstance(outcome, str):
                troubles[node] = f"dropped out: {outcome}"
            else:
                contents[node] = outcome
                del troubles[node]
        return contents, troubles

    def _plan_again(self, guessed: Scenario, true: Scenario) -> None:
        """With the true work and size, but only for nodes that were sent their message."""
        same_work = np.array_equal(guessed.cycles, true.cycles)
        same_samples = np.array_equal(guessed.samples, true.samples)
        if same_work and same_samples and guessed.payload_bits == true.payload_bits:
            return
        round_ = self._plan(true)
        unasked = ~np.isin(round_.nodes, list(self._asked))
        if (round_.plan.taking_part & unasked).any():
            self._plan(true, barred=unasked)

    def _close(self, delivery: Delivery) -> None:
        round_ = self._driver.round
        if self._place_of and (round_.plan.participants or not self._was_empty):
            warn_of_absences(round_)
            self._was_empty |= not round_.plan.participants
        self._closed = closed = self._driver.close(delivery)
        trained = round_.nodes[closed.result.worked].tolist()
        closed.totals[GUESSED] = int(self.estimate.explain_training(round_.scenario.site, trained))
        for event in (*closed.events, *missing_updates(closed.result)):
            self.say(event)
        self._spent.update(closed.result.energies_j | {GUESSED: closed.totals[GUESSED]})
        log.info(round_line(closed, self._spent))

    def conclude(
        self, metrics: Mapping[str, Any] | None, model: ArrayRecord | None, uncharged: Uncharged
    ) -> dict[str, Any]:
        """Note what the strategy made of the closed round. Returns its metrics with ours."""
        assert self._closed is not None
        self.note("train_", metrics, model)
        if self._closed.totals["participants"] and model is None:
            self.say("the strategy made no new model of the updates that arrived")
        self.tell_of(uncharged)
        return round_metrics(metrics or {}, self._closed.totals, uncharged.take_metrics())

    def tell_of(self, uncharged: Uncharged) -> None:
        if news := uncharged.take_news():
            self.say(news)
        if uncharged.total:
            self.estimate.assumptions["uncharged"] = f"{in_words(uncharged.total)}."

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
            if self._asked:  # without any, the older API skips its aggregate step
                self.say("the strategy withheld the replies from the relays; charged as planned")
        closed, metrics, events = self._closed, self._metrics, self._events
        self._closed = None
        self._metrics, self._events = {}, []
        if closed and self._record:
            self._record.commit(closed, metrics, events, self._model)

    def report_if_due(self) -> None:
        if self._record:
            self._record.report_if_due()

    def end(self, is_whole: bool) -> None:
        """Unless the app ended by itself, a round whose replies never came is not recorded."""
        self._is_open &= is_whole
        self.commit()
        if self._record:
            self._record.end(is_whole)
