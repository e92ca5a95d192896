"""Play a wrapped app's rounds: choose who gets the app's messages, and then carry the replies."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from common.errors import InputError, RunError, log
from common.protocol.messages import Hop
from common.settings.wireless import MAX_CANDIDATES
from common.wireless.plan import children_first
from relayfl.terminal.advice import warn_of_absences
from relayfl.wrapper.app import WrappedApp
from relayfl.wrapper.messages import missing_updates, round_line, round_metrics
from relayfl.wrapper.places import NO_REPLY, NodeDirectory, NodeId
from relayfl.wrapper.planning import corrected_plan, schedule_forwarding
from relayfl.wrapper.record import Record
from relayfl.wrapper.transport import Arrival, WrapperTransport
from relayfl.wrapper.uncharged import Uncharged, in_words
from relayfl.wrapper.workload import AppEstimate
from server.energy.accounting import as_planned
from server.engine.instructions import hop_of
from server.engine.rounds import PlayedRound, play_round
from server.records.rows import GUESSED
from server.round.ledger import Ledger
from server.round.outcome import Outcome
from server.round.planning import Round, plan_round
from server.scheduling.schedule import schedule


class WrappedRun:
    """This is one run of a wrapped app, which begins with full batteries.

    A round is opened when the app chooses its nodes, played when their replies are in, and
    recorded once the app has evaluated it.
    """

    def __init__(self, app: WrappedApp, count: int = 1) -> None:
        self.app, self.count = app, count
        self.estimate = AppEstimate(app.settings, app.weight_key, app.flops_per_sample)
        self.uncharged = Uncharged()
        self.has_begun = self.had_candidates = self._was_empty = False
        self._transport = WrapperTransport(app.settings, app.weight_key if app.averaged else None)
        self._planner = schedule if app.averaged else schedule_forwarding
        self._record: Record | None = None
        self._ledger, self._number = Ledger.opened(0), 0
        self._opened: Round | None = None
        self._played: PlayedRound | None = None
        self._place_of: dict[NodeId, int] = {}
        self._asked: dict[int, RecordDict] = {}
        """These are the round's participants, by their place on the floor, with what
        they are sent.
        """
        self._model = ArrayRecord()
        self._metrics: dict[str, Mapping[str, Any]] = {}
        self._events: list[str] = []
        self._spent = Counter[str]()

    def begin(self, rounds: int | None = None) -> None:
        """Announce the run, and prepare its folder. `rounds` is the app's count, if known."""
        app, settings = self.app, self.app.settings
        with app.our_turn():
            label = settings.scheduler.label
            log.info("Scheduler %s, with the relay hop emulated at the server.", label)
            log.info(app.facts["relaying"])
            if settings.was_set("rounds") and rounds not in (None, settings.rounds):
                log.warning("No effect beside num_rounds: rounds=%d.", settings.rounds)
        if rounds is None:
            rounds = settings.rounds if settings.was_set("rounds") else 1
        if settings.out:
            path = Path(settings.out if self.count == 1 else f"{settings.out}-{self.count}")
            self._record = Record(path, self.estimate, self._planner, rounds, app.facts)
        self.has_begun = True

    def open_round(
        self,
        directory: NodeDirectory,
        offers: Sequence[tuple[NodeId, RecordDict]],
        model: ArrayRecord,
    ) -> set[NodeId]:
        """Plan a round for the nodes that the strategy chose, and return its participants."""
        if not self.has_begun:
            self.begin()
        by_id = dict(offers)
        if len(by_id) < len(offers):
            raise RunError("the strategy sends a node several train messages; a plan has one each")
        with self.app.our_turn():
            self._commit()
            self._place_of = self.app.places.take(directory, by_id.keys())
            offered = {self._place_of[id_]: by_id[id_] for id_ in by_id if id_ in self._place_of}
            if len(offered) > MAX_CANDIDATES:
                limit = f"the limit is {MAX_CANDIDATES} a round"
                raise InputError(f"the strategy chose {len(offered)} nodes; {limit}")
            self._number += 1
            self.estimate.read_sent(offered)
            scenario = self.estimate.scenario(self.app.places.site)
            self._ledger = self._ledger.grown_to(len(scenario.names))
            drawn = np.array(list(offered), np.intp)
            round_ = plan_round(scenario, self._number, self._ledger, (), drawn, self._planner)
        taking_part = set(round_.nodes[round_.plan.taking_part].tolist())
        self._asked = {node: content for node, content in offered.items() if node in taking_part}
        self._opened, self.had_candidates, self._model = round_, bool(offers), model
        return {id_ for id_, node in self._place_of.items() if node in self._asked}

    def close_round(
        self, answers: Mapping[NodeId, RecordDict | str], excuse: str = NO_REPLY
    ) -> list[Arrival]:
        """Play the round, and return the packets that reach the ES.

        An answer is a node's reply, or why it has none. `excuse` is for all other nodes.
        """
        if not self.has_begun:
            raise InputError("OverRelays cannot aggregate a round that it has not configured")
        guess, self._opened = self._opened, None
        if guess is None:
            raise RunError("the strategy aggregated twice for one round that it configured")
        with self.app.our_turn():
            by_place = self._by_place(answers, excuse)
            replies = self._transport.load(by_place, self._asked, guess.scenario.names)
            self.estimate.read_replies(replies, self.app.averaged)
            true = self.estimate.scenario(guess.scenario.site)
            round_ = corrected_plan(guess, true, self._asked, self._ledger, self._planner)
            outcome = self._play(round_, self._transport.exchange)
            id_at = {node: id_ for id_, node in self._place_of.items()}
            return self._transport.arrivals(outcome, id_at)

    def _by_place(
        self, answers: Mapping[NodeId, RecordDict | str], excuse: str
    ) -> dict[int, RecordDict | str]:
        found: dict[int, RecordDict | str] = {}
        for id_, answer in answers.items():
            if self._place_of.get(id_) in self._asked:
                found[self._place_of[id_]] = answer
            else:
                self._say(f"ignored a reply from Flower's node {id_}, unasked")
        return found | {node: excuse for node in self._asked if node not in found}

    def _play(self, round_: Round, exchange: Callable[[list[Hop]], Outcome]) -> Outcome:
        def aggregate(outcome: Outcome) -> Outcome:  # the app's strategy takes all that arrives
            arrived = [update for report in outcome.reports.values() for update in report.updates]
            return replace(outcome, served=[node for each in arrived for node in each.members])

        hops = [hop_of(round_, index) for index in children_first(round_.plan.parent)]
        played = play_round(lambda: (round_, hops), exchange, aggregate, self._ledger)
        if self._place_of and (round_.plan.participants or not self._was_empty):
            warn_of_absences(round_)
            self._was_empty |= not round_.plan.participants
        trained = round_.nodes[played.result.worked].tolist()
        guessed = {GUESSED: int(self.estimate.explain_training(round_.scenario.site, trained))}
        self._played, self._ledger = replace(played, totals=played.totals | guessed), played.after
        for event in (*played.events, *missing_updates(played.result)):
            self._say(event)
        self._spent.update(played.result.energies_j | guessed)
        log.info(round_line(played, self._spent))
        return played.outcome

    def conclude(
        self, metrics: Mapping[str, Any] | None, model: ArrayRecord | None
    ) -> dict[str, Any]:
        """Note what the strategy made of the played round, and return its metrics with ours."""
        assert self._played is not None
        self.note("train_", metrics, model)
        with self.app.our_turn():
            if self._played.totals["participants"] and model is None:
                self._say("the strategy made no new model of the updates that arrived")
            self._tell_of_uncharged()
            return round_metrics(metrics or {}, self._played.totals, self.uncharged.take_metrics())

    def note(
        self, prefix: str, metrics: Mapping[str, Any] | None, model: ArrayRecord | None = None
    ) -> None:
        """Keep the app's metrics, under the prefix of their columns, and its newest model."""
        if metrics and (self._opened or self._played):
            self._metrics[prefix] = dict(metrics)
        self._model = self._model if model is None else model

    def record_round(self, may_be_last: bool) -> None:
        """Record the round. Someone else's loop does not announce its end, hence `may_be_last`."""
        if not self._number:
            return
        with self.app.our_turn():
            self._tell_of_uncharged()
            self._commit()
            if may_be_last and self._record:
                self._record.report_if_due()

    def end(self, is_whole: bool) -> None:
        """End the run. Unless the app ended by itself, a round without replies is not recorded."""
        with self.app.our_turn():
            self._tell_of_uncharged()
            if self.uncharged.total:
                log.warning("In this run, %s.", in_words(self.uncharged.total))
            if not is_whole:
                self._opened = None
            self._commit()
            if self._record:
                self._record.end(is_whole)

    def _tell_of_uncharged(self) -> None:
        if news := self.uncharged.take_news():
            self._say(news)
        if self.uncharged.total:
            self.estimate.assumptions["uncharged"] = f"{in_words(self.uncharged.total)}."

    def _say(self, event: str) -> None:
        self._events.append(event)
        log.warning("Round %d: %s.", self._number, event.removesuffix("."))

    def _commit(self) -> None:
        unanswered, self._opened = self._opened, None
        if unanswered:
            self._play(unanswered, lambda _: Outcome(as_planned(unanswered).reports))
            if self._asked:  # without any, the older API skips its aggregate step
                self._say("the strategy withheld the replies from the relays; charged as planned")
        played, metrics, events = self._played, self._metrics, self._events
        self._played, self._metrics, self._events = None, {}, []
        if played and self._record:
            self._record.commit(played, metrics, events, self._model)
