"""Define the Flower strategy. A reader of the paper starts here, at `configure_train`."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from logging import INFO
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from common.errors import RunError, TrainingError
from common.files import Row
from common.learning.models.building import load_model
from common.protocol.messages import TrainInstruction
from common.state.manifest import manifest_to_json
from common.wireless.plan import ES
from relay.aggregation import aggregator_for
from server.engine.aggregation import mean_change, with_sums
from server.engine.instructions import train_instructions
from server.engine.membership import MembershipLog
from server.engine.rounds import PlayedRound, play_round, with_replays
from server.optimizer import next_model
from server.records.checkpoint import Checkpoint
from server.records.folder import RunFolder
from server.records.recorder import Recorder
from server.round.ledger import Ledger
from server.round.lookahead import Lookahead
from server.round.outcome import Outcome
from server.round.planning import Round
from server.round.scenario import Scenario
from server.scheduling.schedule import schedule
from server.transports.transport import NodeMessage, Transport, read_replies

_MAX_FAILED_ROUNDS = 3


class RelayStrategy(Strategy):
    """This is relay-assisted FedAvg.

    Its arrays are one record, "weights": the model as a flat vector.
    """

    _round: Round
    _outcome: Outcome

    def __init__(
        self,
        folder: RunFolder,
        scenario: Scenario,
        transport: Transport,
        is_last: Callable[[Row], bool] | None = None,
    ) -> None:
        self.folder, self.scenario, self.transport = folder, scenario, transport
        self.settings = scenario.settings
        model = load_model(scenario.manifest)
        self.codec = model.codec
        fresh = Checkpoint(0, model.read(), {}, Ledger.opened(len(scenario.names)))
        self.state = folder.roll_back() or fresh
        if len(self.state.weights) != self.codec.size:
            raise RunError("the model has changed since this run's checkpoint")
        self.recorder = Recorder(folder, model, is_last or folder.is_last)
        self._sums_size = len(model.sums(model.data.test[:2], self.state.weights))
        self._lookahead, self._membership = Lookahead(), MembershipLog()
        self._events: list[str] = []
        self._failed_rounds_left = 1

    def start(self, grid: Grid, *_: Any, **__: Any) -> Result:
        """Play the remaining rounds. Flower's own loop would always begin at round 1."""
        self.summary()
        self.transport.offline()
        with self.recorder, closing(self._lookahead):
            for number in range(self.state.round + 1, self.settings.rounds + 1):
                plan = partial(self._plan, number, grid)
                aggregate = partial(self._aggregate, number, grid)
                played = play_round(plan, self.transport.exchange, aggregate, self.state.ledger)
                if self.recorder.reached_target():  # by the round before, scored meanwhile
                    break
                self._stop_if_all_keep_failing(played)
                self.state = replace(self.state, round=number, ledger=played.after)
                played, self._events = replace(played, events=self._events + played.events), []
                self.recorder.record(played, self.state)
                if self.scenario.manifest.nodes_score and self.recorder.reached_target():
                    break
        return Result(self._arrays())

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[NodeMessage]:
        """Measure the channel, run the scheduler, and give each participant its instruction."""
        offline = self.transport.offline()
        if self.transport.manifest.members != self.scenario.manifest.members:
            self.scenario = self.folder.amend(self.transport.manifest)
        self._events += self._membership.changes(self.scenario, offline)
        ledger = self.state.ledger.grown_to(len(self.scenario.names))
        self.state = replace(self.state, ledger=ledger)
        # With `scheduler=paper`, `schedule` runs the three algorithms of server/scheduling/paper/:
        #   Algorithm 1, `classify`, chooses the relays and the way of each node,
        #   Algorithm 2, `admit`, drops the slowest nodes until the uplink meets its deadline,
        #   Algorithm 3, `spca`, sets the transmit powers that take the least energy.
        self._round = self._lookahead.plan(self.scenario, server_round, ledger, offline, schedule)
        instructions = train_instructions(self._round, self._instructor(arrays, grid))
        return [NodeMessage(instruction) for instruction in instructions]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, None]:
        """Average the updates that reached the ES, and apply them to the global model."""
        outcome = read_replies(replies, self.transport.behind)
        aggregator = aggregator_for(self.settings, self.codec)
        change, self._outcome = mean_change(self._round, outcome, aggregator)
        weights, moments, broadcast = next_model(
            self.state.weights, self.state.moments, change, self.codec, self.settings, server_round
        )
        self.state = replace(self.state, weights=weights, moments=moments)
        if broadcast:
            self.transport.model_changed(broadcast)
        return self._arrays(), None

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[NodeMessage]:
        """Ask every node that has held-out samples to score, whether or not it was drawn."""
        has_charge = self.state.ledger.charge(self.scenario.capacity_j) > 0
        scorers = np.flatnonzero((self.scenario.scoring_cycles > 0) & has_charge).tolist()
        instruct = partial(self._instructor(arrays, grid), round=server_round, scoring=True)
        present = sorted(set(scorers).difference(self.transport.absent()))
        return [NodeMessage(instruct(node=node, parent=ES, children={})) for node in present]

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        """Collect the nodes' sums. The recorder makes the round's scores of them."""
        scoring = read_replies(replies, self.transport.behind)
        members = self.scenario.manifest.members
        self._outcome = with_sums(self._outcome, scoring, members, self._sums_size)

    def summary(self) -> None:
        where = str(self.folder.path)  # as a literal, since Flower's log takes only Unicode
        log(INFO, "relayfl: scheduler %s, into %r", self.settings.scheduler.label, where)

    def _plan(self, number: int, grid: Grid) -> tuple[Round, list[NodeMessage]]:
        messages = self.configure_train(number, self._arrays(), ConfigRecord(), grid)
        return self._round, messages

    def _aggregate(self, number: int, grid: Grid, replies: Iterable[Message]) -> Outcome:
        if self.recorder.reached_target():  # this round will not be kept
            return Outcome()
        arrays, _ = self.aggregate_train(number, replies)
        if self.scenario.manifest.nodes_score:  # otherwise the ES has the test set
            configure = partial(self.configure_evaluate, number, arrays, ConfigRecord(), grid)
            scores = with_replays(lambda: self.transport.exchange(configure()), self._events.append)
            self.aggregate_evaluate(number, scores)
        return self._outcome

    def _arrays(self) -> ArrayRecord:
        return ArrayRecord({"weights": Array(self.state.weights)})

    def _instructor(self, arrays: ArrayRecord, grid: Grid) -> Callable[..., TrainInstruction]:
        """Return a function that makes an instruction, given only what is the node's own."""
        shared = partial(
            TrainInstruction,
            run_id=self.folder.facts["id"],
            attempt=grid.run.run_id,
            settings_json=manifest_to_json(self.scenario.manifest),
            weights=arrays["weights"].numpy().tobytes(),
        )
        return lambda node, **own: shared(node=node, name=self.scenario.names[node], **own)

    def _stop_if_all_keep_failing(self, played: PlayedRound) -> None:
        round_, failures = played.result.round, played.outcome.failures
        if len(failures) < round_.plan.participants:
            self._failed_rounds_left = _MAX_FAILED_ROUNDS
        elif round_.plan.participants:
            self._failed_rounds_left -= 1
            if not self._failed_rounds_left:
                node, why = min(failures.items())
                first = f"{self.scenario.names[node]} dropped out: {why}"
                raise TrainingError(f"every participant failed in round {round_.number}. {first}")
