"""The Flower strategy: measure the channel, plan, train, aggregate, evaluate, record."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from logging import INFO
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from common.arrays import Indices, Weights
from common.errors import RunError, TrainingError, UpdateError
from common.files import Row
from common.learning.average import PartialAverage
from common.learning.models.building import load_model
from common.protocol.messages import TrainInstruction, check_group
from common.randomness import generator
from common.state.manifest import manifest_to_json
from common.state.members import Member
from common.wireless.plan import ES, children_first, depths, gathered, subtrees
from common.wording import counted
from server.energy.accounting import Delivery
from server.engine.driver import RoundDriver
from server.optimizer import encoded_step, step
from server.records.checkpoint import Checkpoint
from server.records.folder import RunFolder
from server.records.recorder import Recorder
from server.round.ledger import Ledger
from server.round.planning import Round
from server.round.scenario import Scenario
from server.scores import read_sums
from server.transports.transport import Answers, Transport

_FAILED_ROUNDS_BORNE = 3


class RelayStrategy(Strategy):
    """Relay-assisted FedAvg. Its arrays are one record, "weights": the model as a flat vector."""

    def __init__(
        self,
        folder: RunFolder,
        scenario: Scenario,
        carrier: Transport,
        is_last: Callable[[Row], bool] | None = None,
    ) -> None:
        self.folder, self.scenario, self.carrier = folder, scenario, carrier
        self.settings = scenario.settings
        model = load_model(scenario.manifest)
        self.codec = model.codec
        fresh = Checkpoint(0, model.read(), {}, Ledger.opened(len(scenario.names)))
        self.state = folder.roll_back() or fresh
        if len(self.state.weights) != self.codec.size:
            raise RunError("the model has changed since this run's checkpoint")
        self._sums_size = len(model.sums(model.data.test[:2], self.state.weights))
        self.recorder = Recorder(folder, model, is_last or folder.is_last)
        self.driver = RoundDriver(self.state.ledger)
        self._events: list[str] = []
        self._offline: set[int] = set()
        self._reported: dict[int, Member] = {}
        self._delivery = Delivery()
        self._failed_rounds_left = 1

    def start(self, grid: Grid, *_: Any, **__: Any) -> Result:
        """Run the remaining rounds.

        Flower's own loop always begins at round 1, and sends all of a round's messages at once.
        """
        self.summary()
        arrays = ArrayRecord({"weights": Array(self.state.weights)})
        self.carrier.offline(grid)
        with self.recorder, ExitStack() as stack:
            stack.callback(self.driver.stop)
            for number in range(self.state.round + 1, self.settings.rounds + 1):
                messages = self.configure_train(number, arrays, ConfigRecord(), grid)
                replies = self.carrier.send_and_receive(messages, grid)
                if self.recorder.reached_target():  # in the last round, evaluated meanwhile
                    break
                arrays, _metrics = self.aggregate_train(number, replies)
                messages = self.configure_evaluate(number, arrays, ConfigRecord(), grid)
                replies = self.carrier.send_and_receive(messages, grid) if messages else []
                self.aggregate_evaluate(number, replies)
                if self.settings.data.on_nodes and self.recorder.reached_target():
                    break
        return Result(arrays)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Measure the channel, plan, and give each participant its order."""
        self._call_roll(grid)
        round_ = self.driver.open(self.scenario, server_round, self._offline)
        return self.carrier.begin(self._write_orders(round_, self._order_maker(arrays, grid)))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, None]:
        """Average what reached the ES."""
        answers = self.carrier.answers(replies)
        average, served = self._average(answers)
        self._delivery = answers.delivery(served)
        self._stop_if_all_keep_failing(answers)

        self._step(server_round, average.mean())
        return ArrayRecord({"weights": Array(self.state.weights)}), None

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Every node that has held-out samples scores, whether or not it was drawn."""
        if not self.settings.data.on_nodes:  # the ES has the test set
            return []
        has_charge = self.driver.ledger.charge(self.scenario.capacity_j) > 0
        scorers = np.flatnonzero((self.scenario.scoring_cycles > 0) & has_charge).tolist()
        order = self._order_maker(arrays, grid)
        return self.carrier.begin(
            [
                order(node, parent=ES, children={}, scoring=True)
                for node in scorers
                if node not in self.carrier.absent
            ]
        )

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord:
        """Charge the round's energy, and record it."""
        sums = {}
        if self.settings.data.on_nodes:
            answers = self.carrier.answers(replies)
            sums = read_sums(
                answers, self.scenario.manifest.members, self._sums_size, self._delivery
            )
        closed = self.driver.close(self._delivery)
        self.state = replace(self.state, round=server_round, ledger=closed.after)
        self.recorder.record(closed, self.state, self._events + closed.events, sums)
        return MetricRecord(closed.totals)

    def summary(self) -> None:
        where = str(self.folder.path)  # as a literal, since Flower's log takes only Unicode
        log(INFO, "relayfl: scheduler %s, into %r", self.settings.scheduler.label, where)

    def _step(self, number: int, change: Weights | None) -> None:
        """The global model is the one that nodes hold. The ES keeps what is still unsent."""
        held, moments = self.state.weights, dict(self.state.moments)
        weights = held + moments.pop("unsent") if "unsent" in moments else held
        if change is not None:
            options = self.settings.server
            weights, moments = step(weights, change, moments, self.codec.parameters, options)
        if self.settings.compression.downlink != "none":
            rng, codec = (
                generator(self.settings.seed, "broadcast", number),
                self.codec.for_downlink(),
            )
            try:
                payload, weights, unsent = encoded_step(held, weights, codec, rng)
            except UpdateError:
                raise TrainingError("training diverged; lower the learning rates") from None
            moments["unsent"] = unsent
            self.carrier.model_changed(payload)
        self.state = replace(self.state, weights=weights, moments=moments)

    def _call_roll(self, grid: Grid) -> None:
        was, self._offline = self._offline, set(self.carrier.offline(grid))
        if self.carrier.manifest.members != self.scenario.manifest.members:
            self.scenario = self.folder.amend(self.carrier.manifest)
            self.settings = self.scenario.settings
        news = dict.fromkeys(was - self._offline, "is back")
        news |= dict.fromkeys(self._offline - was, "is offline; the run goes on without it")
        for node, member in enumerate(self.scenario.manifest.members):
            before = self._reported.get(node)
            if member.problem and member != before:
                news[node] = f"sits out: {member.problem}"
            elif before and member != before:
                news[node] = f"joins, with {counted(member.train + member.test, 'sample')}"
                if member.left_out:
                    news[node] += f"; {member.left_out} more lack a value or an agreed class"
            self._reported[node] = member
        self._events = [f"{self.scenario.names[node]} {news[node]}" for node in sorted(news)]

    def _order_maker(self, arrays: ArrayRecord, grid: Grid) -> Callable[..., TrainInstruction]:
        """It fills in what all orders of this round have in common."""
        shared = partial(
            TrainInstruction,
            run_id=self.folder.facts["id"],
            attempt=grid.run.run_id,
            round=self.driver.round.number,
            settings_json=manifest_to_json(self.scenario.manifest),
            weights=arrays["weights"].numpy().tobytes(),
        )
        return lambda node, **own: shared(node=node, name=self.scenario.names[node], **own)

    def _write_orders(
        self, round_: Round, order: Callable[..., TrainInstruction]
    ) -> list[TrainInstruction]:
        """Children before their relays. The high subtrees lead, since they take longest."""
        plan, nodes = round_.plan, round_.nodes
        arrives = round_.arrives
        groups = subtrees(plan.parent)
        depth = depths(plan.parent)
        height = gathered(plan.parent, depth, np.maximum) - depth

        def children(index: int) -> Indices:
            return np.flatnonzero((plan.parent == index) & arrives)

        return [
            order(
                int(nodes[index]),
                parent=round_.parent_node(index),
                children=self._samples_of(children(index)),
                below={
                    int(nodes[child]): self._samples_of(groups[child][1:])
                    for child in children(index)
                    if groups[child][1:]
                },
                height=int(height[index]),
                aggregate=plan.aggregate,
                late=bool(round_.late[index]),
                lost=bool(round_.lost[index]),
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

    def _stop_if_all_keep_failing(self, answers: Answers) -> None:
        round_ = self.driver.round
        if len(answers.failures) < round_.plan.participants:
            self._failed_rounds_left = _FAILED_ROUNDS_BORNE
        elif round_.plan.participants:
            self._failed_rounds_left -= 1
            if not self._failed_rounds_left:
                node, why = min(self._delivery.troubles.items())
                first = f"{self.scenario.names[node]} {why}"
                raise TrainingError(f"every participant failed in round {round_.number}. {first}")
