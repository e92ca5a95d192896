"""The Flower strategy: measure the channel, plan, train, aggregate, record."""

from collections.abc import Iterable
from logging import INFO
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from common.arrays import Indices
from common.errors import RunError, UpdateError
from common.learning.average import PartialAverage
from common.learning.data.sources import load_dataset
from common.learning.models.building import build_model
from common.protocol.messages import Order, check_group, settings_to_json
from common.wireless.plan import ES, children_first, depths, gathered, subtrees
from server.carriers.carrier import Answers, Carrier
from server.optimizer import step
from server.records.checkpoint import Checkpoint
from server.records.folder import RunFolder
from server.records.recorder import Recorder
from server.round.driver import ClosedRound, RoundDriver
from server.round.ledger import Ledger
from server.round.planning import Round
from server.round.scenario import Scenario

_FAILED_ROUNDS_BORNE = 3


class RelayStrategy(Strategy):
    """Relay-assisted FedAvg. Its arrays are one record, "weights": the model as a flat vector."""

    def __init__(self, folder: RunFolder, scenario: Scenario, carrier: Carrier) -> None:
        self.folder, self.scenario, self.carrier = folder, scenario, carrier
        self.settings = scenario.settings
        model = build_model(self.settings, load_dataset(self.settings))
        self.codec = model.codec
        fresh = Checkpoint(0, model.read(), {}, Ledger.opened(len(scenario.names)))
        self.state = folder.roll_back() or fresh
        if len(self.state.weights) != self.codec.size:
            raise RunError("the model has changed since this run's checkpoint")
        self.recorder = Recorder(folder, model)
        self.driver = RoundDriver(self.state.ledger)
        self._events: list[str] = []
        self._offline: set[int] = set()
        self._failed_rounds_left = 1

    def start(self, grid: Grid, *_: Any, **__: Any) -> Result:
        """Run the remaining rounds.

        Flower's own loop always begins at round 1, and sends all of a round's messages at once.
        """
        self.summary()
        arrays = ArrayRecord({"weights": Array(self.state.weights)})
        self.carrier.offline(grid)
        with self.recorder:
            for number in range(self.state.round + 1, self.settings.rounds + 1):
                messages = self.configure_train(number, arrays, ConfigRecord(), grid)
                replies = self.carrier.send_and_receive(messages, grid)
                if self.recorder.reached_target():  # in the last round, evaluated meanwhile
                    break
                arrays, _metrics = self.aggregate_train(number, replies)
        return Result(arrays)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Measure the channel, plan, and give each participant its order."""
        self._call_roll(grid)
        round_ = self.driver.open(self.scenario, server_round, self._offline)
        orders = self._write_orders(round_, arrays["weights"].numpy().tobytes(), grid.run.run_id)
        return self.carrier.begin(orders)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Average what reached the ES, charge the energy, and record the round."""
        answers = self.carrier.answers(replies)
        average, served = self._average(answers)
        closed = self.driver.close(answers.delivery(served))
        self._stop_if_all_keep_failing(answers, closed)

        weights, moments = self.state.weights, self.state.moments
        if (change := average.mean()) is not None:
            options = self.settings.server
            weights, moments = step(weights, change, moments, self.codec.parameters, options)
        self.state = Checkpoint(server_round, weights, moments, closed.after)
        self.recorder.record(closed, self.state, self._events + closed.events)
        return ArrayRecord({"weights": Array(weights)}), MetricRecord(closed.totals)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Nodes do not evaluate: the ES has the test set."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        """See `configure_evaluate`."""

    def summary(self) -> None:
        where = str(self.folder.path)  # as a literal, since Flower's log takes only Unicode
        log(INFO, "relayfl: scheduler %s, into %r", self.settings.scheduler.label, where)

    def _call_roll(self, grid: Grid) -> None:
        was, self._offline = self._offline, set(self.carrier.offline(grid))
        self._events = [
            self.scenario.names[node]
            + (" is back" if node in was else " is offline; the run goes on without it")
            for node in sorted(was ^ self._offline)
        ]

    def _write_orders(self, round_: Round, weights: bytes, attempt: int) -> list[Order]:
        """Children before their relays. The high subtrees lead, since they take longest."""
        plan, nodes = round_.plan, round_.nodes
        settings_json = settings_to_json(self.settings)
        arrives = round_.arrives
        groups = subtrees(plan.parent)
        depth = depths(plan.parent)
        height = gathered(plan.parent, depth, np.maximum) - depth

        def children(index: int) -> Indices:
            return np.flatnonzero((plan.parent == index) & arrives)

        return [
            Order(
                run_id=self.folder.facts["id"],
                attempt=attempt,
                round=round_.number,
                node=int(nodes[index]),
                name=self.scenario.names[nodes[index]],
                parent=round_.parent_node(index),
                children=self._samples_of(children(index)),
                below={
                    int(nodes[child]): self._samples_of(groups[child][1:])
                    for child in children(index)
                    if groups[child][1:]
                },
                height=int(height[index]),
                settings_json=settings_json,
                aggregate=plan.aggregate,
                late=bool(round_.late[index]),
                lost=bool(round_.lost[index]),
                weights=weights,
            )
            for index in children_first(plan.parent, np.argsort(-height, kind="stable"))
        ]

    def _samples_of(self, candidates: Indices | list[int]) -> dict[int, int]:
        return {int(n): int(self.scenario.samples[n]) for n in self.driver.round.nodes[candidates]}

    def _average(self, answers: Answers) -> tuple[PartialAverage, list[int]]:
        """In node order, whatever the order of arrival. A bad update costs its sender's group."""
        average = PartialAverage.empty(self.codec.size)
        served: list[int] = []
        parent, nodes = self.driver.round.plan.parent, self.driver.round.nodes
        groups = subtrees(parent)
        for index in np.flatnonzero(parent == ES):
            sender = int(nodes[index])
            if (reply := answers.replies.get(sender)) is None:
                continue
            try:
                check_group(reply.updates, self._samples_of(groups[index]), self.settings)
                changes = [self.codec.decode(update.payload) for update in reply.updates]
            except UpdateError as error:
                answers.failures[sender] = str(error)
                continue
            for update, change in zip(reply.updates, changes, strict=True):
                average.add(change, update.weight)
                served += update.members
        return average, served

    def _stop_if_all_keep_failing(self, answers: Answers, closed: ClosedRound) -> None:
        round_ = closed.result.round
        if len(answers.failures) < round_.plan.participants:
            self._failed_rounds_left = _FAILED_ROUNDS_BORNE
        elif round_.plan.participants:
            self._failed_rounds_left -= 1
            if not self._failed_rounds_left:
                first = closed.events[0]
                raise RunError(f"every participant failed in round {round_.number}. {first}")
