"""A Flower strategy around the user's, which puts its rounds on the emulated floor."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from numbers import Real
from pathlib import Path

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from common.blas import one_blas_thread
from common.errors import InputError, log
from relayfl.wrapper.averaging import layers, metrics_of_each, relaying
from relayfl.wrapper.options import FlowerLog, settings_for
from relayfl.wrapper.places import Places
from relayfl.wrapper.record import Record
from relayfl.wrapper.relaying import Relays
from relayfl.wrapper.run import WrappedRun
from relayfl.wrapper.workload import SAMPLES_KEY, AppEstimate
from server.records.folder import RunFolder

Evaluate = Callable[[int, ArrayRecord], MetricRecord | None]
_ADDED = ("participants", "relays", "transmit_energy_j")


class OverRelays(Strategy):
    """Run `strategy` over relays and emulated links. `overrides` are as for `relayfl run`.

    The relay hop is emulated here at the server; `relayfl testbed` has the real one.

    `average`: whether relays average their groups; by default, where the strategy allows it.
    `weight_key`: the metric that weighs a reply; by default, the strategy's `weighted_by_key`.
    `flops_per_sample`: of one training step, forward and back, for a board such as `cpu=pi4`.
    `roll_call`: ask each node for its place, which needs `relayfl.name_mod` in the ClientApp.
    """

    def __init__(
        self,
        strategy: Strategy,
        overrides: Sequence[str] = (),
        *,
        average: bool | None = None,
        weight_key: str | None = None,
        flops_per_sample: float | None = None,
        roll_call: bool = False,
    ) -> None:
        _check(strategy, flops_per_sample)
        self.strategy = strategy
        self._log = FlowerLog()
        self._flops = flops_per_sample
        keys = (getattr(layer, "weighted_by_key", None) for layer in layers(strategy))
        self._weight_key = weight_key or next(filter(None, keys), SAMPLES_KEY)
        self._averaged, self._relaying = relaying(strategy, average)
        with self._our_turn():
            self.settings = settings_for(overrides, self._averaged)
            self._places = Places(self.settings, roll_call)
        if self.settings.out:
            RunFolder.check_free(Path(self.settings.out), resumable=False)
        self._run: WrappedRun | None = None
        self._runs = self._last_round = 0
        self._evaluates_centrally = False

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Evaluate | None = None,
    ) -> Result:
        """Flower's own loop. Each call is a new run on the same floor, with full batteries."""
        with self._our_turn():
            run = self._begin(num_rounds)
            if type(self.strategy).start is not Strategy.start:
                log.warning("%s.start is not called: Flower's own loop runs.", self._name)
            if self.settings.was_set("rounds") and self.settings.rounds != num_rounds:
                log.warning("No effect beside num_rounds: rounds=%d.", self.settings.rounds)

        def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord | None:
            metrics = evaluate_fn(number, arrays) if evaluate_fn else None
            self._finish_round("", metrics)
            return metrics

        self._evaluates_centrally = evaluate_fn is not None
        ours = evaluate if evaluate_fn else None
        try:
            result = super().start(
                grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, ours
            )
        finally:
            self._run, self._evaluates_centrally = None, False
            with self._our_turn():
                run.end()
        result.arrays = result.arrays or initial_arrays
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The strategy's chosen nodes are the candidates. Only participants get their message."""
        messages = list(self.strategy.configure_train(server_round, arrays, config, grid))
        with self._our_turn():
            if self._run is None or (self._run.number and server_round <= self._last_round):
                self._begin(None)
            self._last_round = server_round
            return self._current.open_round(grid, messages, arrays)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The strategy gets a reply for each packet that reached the ES, and every error."""
        run, arrays, metrics = self._current, None, None
        with self._our_turn():
            arrived, members, totals = run.close_round(list(replies))
        if arrived or not run.had_candidates:  # some strategies divide by the number of replies
            with metrics_of_each(self.strategy, members) if self._averaged else nullcontext():
                arrays, metrics = self.strategy.aggregate_train(server_round, arrived)
        with self._our_turn():
            run.note("train_", metrics, arrays)
            if members and arrays is None:
                run.say(f"{self._name} made no new model of the updates that arrived")
            if hidden := [key for key in _ADDED if key in (metrics or {})]:
                log.warning("Ours replace the app's train metrics %s.", ", ".join(hidden))
        return arrays, MetricRecord({**(metrics or {}), **{key: totals[key] for key in _ADDED}})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Evaluation is the strategy's alone: it is neither scheduled nor charged."""
        if self._run:
            self._run.note("eval_", None, arrays)  # a strategy around this one may have added noise
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """See `configure_evaluate`."""
        metrics = self.strategy.aggregate_evaluate(server_round, replies)
        if self._run and self._evaluates_centrally:
            self._run.note("eval_", metrics)
        else:
            self._finish_round("eval_", metrics)
        return metrics

    def summary(self) -> None:
        self.strategy.summary()

    @contextmanager
    def _our_turn(self) -> Iterator[None]:
        """The wrapped strategy runs outside, in the process as its owner set it up."""
        with self._log.listening(), one_blas_thread():
            yield

    @property
    def _name(self) -> str:
        return type(self.strategy).__name__

    @property
    def _current(self) -> WrappedRun:
        if self._run is None:
            raise InputError("OverRelays.aggregate_train needs its configure_train called first")
        return self._run

    def _begin(self, rounds: int | None) -> WrappedRun:
        """Without `rounds`, another strategy's loop is calling, and says nothing of its end."""
        if self._run:
            self._run.end()
        self._runs += 1
        label = self.settings.scheduler.label
        log.info("Scheduler %s, with the relay hop emulated at the server.", label)
        log.info(self._relaying)
        if rounds is None:
            rounds = self.settings.rounds if self.settings.was_set("rounds") else 1
        estimate = AppEstimate(self.settings, self._weight_key, self._flops)
        relays = Relays(self.settings, self._weight_key if self._averaged else None)
        record = None
        if out := self.settings.out:
            path = Path(out if self._runs == 1 else f"{out}-{self._runs}")
            facts = {"strategy": self._name, "relaying": self._relaying}
            record = Record(path, estimate, relays.planner, rounds, facts)
        self._run = WrappedRun(self._places, estimate, relays, record)
        return self._run

    def _finish_round(self, prefix: str, metrics: MetricRecord | None) -> None:
        if self._run:
            with self._our_turn():
                self._run.note(prefix, metrics)
                self._run.commit()


def _check(strategy: object, flops_per_sample: object) -> None:
    if not isinstance(strategy, Strategy):
        kind = strategy if isinstance(strategy, type) else type(strategy)
        raise InputError(
            "OverRelays takes an instance of a strategy from flwr.serverapp.strategy, and got "
            f"{'the class' if kind is strategy else 'a'} {kind.__module__}.{kind.__name__}"
        )
    if any(isinstance(layer, OverRelays) for layer in layers(strategy)):
        raise InputError("the strategy is already inside OverRelays, and would be charged twice")
    is_number = isinstance(flops_per_sample, Real) and 0 < float(flops_per_sample) < math.inf
    if flops_per_sample is not None and not is_number:
        raise InputError(f"flops_per_sample={flops_per_sample!r}: must be a number above 0")
