"""Define `OverRelays`, which is also the adapter for strategies from `flwr.serverapp.strategy`."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from common.errors import InputError
from relayfl.wrapper.apis.averaging import layers
from relayfl.wrapper.apis.grids import GridDirectory, GridWatch
from relayfl.wrapper.apis.hooks import Hooks
from relayfl.wrapper.apis.legacy import LegacyOverRelays
from relayfl.wrapper.apis.replies import answers_of, as_reply
from relayfl.wrapper.apis.strategy_proxy import StrategyProxy
from relayfl.wrapper.transport import UnlikeReplies

_STEPS = (
    "configure_train",
    "aggregate_train",
    "configure_evaluate",
    "aggregate_evaluate",
    "summary",
)


class OverRelays(StrategyProxy, Strategy):
    """Runs your own Flower strategy over relays and emulated links, and charges each round.

    For a strategy from `flwr.server.strategy`, you get a wrapper of that kind. The relay hop is
    emulated here at the server; `relayfl testbed` has the real one.

    Args:
        strategy: An instance from `flwr.serverapp.strategy` or `flwr.server.strategy`.
        overrides: Settings such as `"scheduler=optimal"`, as for `relayfl run`.
        average: Whether relays average their groups. By default they do, where that does not
            change the strategy's result.
        weight_key: The metric that weighs a reply; by default, the strategy's `weighted_by_key`.
        flops_per_sample: The FLOPs to train on one sample, forward and back. A board such as
            `cpu=pi4` needs them to price the training.
        roll_call: Whether to ask each node for its place on the floor. The ClientApp then needs
            `relayfl.name_mod`.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from relayfl import OverRelays
        >>> strategy = OverRelays(FedAvg(), ["scheduler=optimal"])
        >>> strategy.settings.scheduler.name
        'optimal'
        >>> result = strategy.start(grid, initial_arrays, num_rounds=5)  # doctest: +SKIP
    """

    # Declared here, so that they are the wrapper's and not the strategy's.
    _train_messages: Sequence[Message] = ()
    _last_server_round = 0
    _is_in_start = False

    # The decorator lets help() show the arguments.
    @functools.wraps(StrategyProxy.__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        strategy = arguments[0] if arguments else options.get("strategy")
        if cls is OverRelays and isinstance(strategy, LegacyStrategy):
            return LegacyOverRelays(*arguments, **options)
        return super().__new__(cls)

    def _attach(self) -> None:
        if isinstance(self.strategy, LegacyStrategy):
            raise InputError("a subclass of OverRelays cannot take one of flwr.server.strategy")
        vars(self).update(
            _grid_watch=GridWatch(self._count_uncharged),
            _our_steps=Hooks(self.strategy, **{name: getattr(self, name) for name in _STEPS}),
        )

    def start(self, *arguments: Any, **options: Any) -> Any:
        """Run the strategy's own `start`. Each call is a new run, with full batteries.

        Args:
            *arguments: Passed on to the strategy's `start`.
            **options: Passed on likewise.

        Returns:
            The strategy's result. Each round's train metrics also hold its energies.
        """
        names = _parameter_names(self.strategy.start)
        given = dict(zip(names, arguments, strict=False)) | options
        rounds = given.get("num_rounds")
        if evaluate_fn := given.get("evaluate_fn"):
            noting = self._noting(evaluate_fn)
            arguments = tuple(noting if each is evaluate_fn else each for each in arguments)
            options |= {"evaluate_fn": noting} if "evaluate_fn" in options else {}
        self._end_run()
        self._wrapped_run.begin(rounds if isinstance(rounds, int) else None)
        self._is_in_start, is_whole = True, False
        try:
            result = self._over_relays(self.strategy.start)(*arguments, **options)
            is_whole = True
            if isinstance(result, Result):
                self._complete(result, given.get("initial_arrays"))
        finally:
            self._is_in_start = False
            self._end_run(is_whole)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Plan a round whose candidates are the nodes that the strategy chooses.

        Args:
            server_round: The round's number, from 1.
            arrays: The global model.
            config: Passed on to the strategy.
            grid: Flower's grid.

        Returns:
            The strategy's messages for the nodes that take part.
        """
        if not self._is_in_start and server_round <= self._last_server_round:
            self._end_run()
        self._wrapped_run.record_round(may_be_last=False)
        self._last_server_round = server_round
        with self._their_turn("train", grid):
            messages = list(self.strategy.configure_train(server_round, arrays, config, grid))
        offers = [(message.metadata.dst_node_id, message.content) for message in messages]
        asked = self._wrapped_run.open_round(GridDirectory(grid), offers, arrays)
        self._train_messages = [each for each in messages if each.metadata.dst_node_id in asked]
        self._grid_watch.announce("train", self._train_messages)
        return list(self._train_messages)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Carry the replies up the tree, and let the strategy aggregate what reaches the ES.

        Args:
            server_round: The round's number, from 1.
            replies: The nodes' replies. The strategy gets one for each packet that arrives, and
                every error.

        Returns:
            The strategy's new model, and its metrics together with the round's energies.
        """
        replies, run = list(replies), self._wrapped_run
        try:
            packets = run.close_round(answers_of(replies, self._train_messages))
        except UnlikeReplies as error:
            raise InconsistentMessageReplies(str(error)) from None
        answers = {each.metadata.src_node_id: each for each in replies if each.has_content()}
        arrived = [as_reply(packet, answers, run.app.weight_key) for packet in packets]
        arrived += [reply for reply in replies if reply.has_error()]
        served = {id_ for packet in packets for id_ in packet.weights}
        members = [reply.content for id_, reply in answers.items() if id_ in served]
        arrays = metrics = None
        if arrived or not run.had_candidates:  # some divide by the number of replies
            with self._their_turn("train"), self._metrics_of_each(members):
                arrays, metrics = self.strategy.aggregate_train(server_round, arrived)
        return arrays, MetricRecord(run.conclude(metrics, arrays))

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Let the strategy configure its evaluation, which is neither scheduled nor charged.

        Args:
            server_round: The round's number, from 1.
            arrays: The global model.
            config: Passed on to the strategy.
            grid: Flower's grid.

        Returns:
            The strategy's messages, unchanged.
        """
        self._wrapped_run.note("eval_", None, arrays)  # a strategy around this may have added noise
        with self._their_turn("evaluate", grid):
            messages = list(self.strategy.configure_evaluate(server_round, arrays, config, grid))
        self._grid_watch.announce("evaluate", messages)
        return messages

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Let the strategy aggregate its evaluation, and keep the metrics for rounds.csv.

        Args:
            server_round: The round's number, from 1.
            replies: The nodes' replies.

        Returns:
            The strategy's metrics, unchanged.
        """
        with self._their_turn("evaluate"):
            metrics: MetricRecord | None = self.strategy.aggregate_evaluate(server_round, replies)
        self._wrapped_run.note("eval_", metrics)
        if not self._is_in_start:
            self._wrapped_run.record_round(may_be_last=True)
        return metrics

    def summary(self) -> None:
        """Log the strategy's own summary."""
        with self._our_steps.switched(False):
            self.strategy.summary()

    def __getattr__(self, name: str) -> Any:
        """Return the strategy's attribute. A method is wrapped, because it may play rounds."""
        found = super().__getattr__(name)
        return self._over_relays(found) if inspect.ismethod(found) else found

    def _over_relays(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a method so that, while it runs, the strategy's calls on its own steps
        come to ours.
        """

        @functools.wraps(method)
        def over_relays(*arguments: Any, **options: Any) -> Any:
            held = (*arguments, *options.values(), *vars(self.strategy).values())
            grid = next((each for each in held if hasattr(each, "send_and_receive")), None)
            if grid is None and not self._is_in_start:
                return method(*arguments, **options)
            earlier = self._train_messages
            with self._our_steps.switched(True), self._grid_watch.watching(grid):
                outcome = method(*arguments, **options)
            if self._train_messages is not earlier and not self._is_in_start:
                self._wrapped_run.record_round(may_be_last=True)
            return outcome

        return over_relays

    @contextmanager
    def _their_turn(self, step: str, grid: Grid | None = None) -> Iterator[None]:
        self._grid_watch.announce(step, [])
        with self._our_steps.switched(False), self._grid_watch.watching(grid):
            yield

    @contextmanager
    def _metrics_of_each(self, members: list[RecordDict]) -> Iterator[None]:
        """Give the user's metrics function each node's own metrics, since it may count
        or add them.
        """
        *_, inner = layers(self.strategy)
        with ExitStack() as stack:
            if isinstance(inner, FedAvg) and self._wrapped_run.app.averaged:
                function = inner.train_metrics_aggr_fn
                hooks = Hooks(inner, train_metrics_aggr_fn=lambda _, key: function(members, key))
                stack.enter_context(hooks.switched(True))
            yield

    def _noting(self, evaluate_fn: Callable[..., Any]) -> Callable[..., Any]:
        def evaluate(*arguments: Any, **options: Any) -> Any:
            with self._our_steps.switched(False):
                metrics = evaluate_fn(*arguments, **options)
            self._wrapped_run.note("", metrics if isinstance(metrics, Mapping) else None)
            return metrics

        return evaluate

    def _complete(self, result: Result, initial_arrays: ArrayRecord | None) -> None:
        """Fill in the result. What the strategy sent after its last round counts for that round."""
        result.arrays = result.arrays or initial_arrays or result.arrays
        by_round = result.train_metrics_clientapp
        for key, count in self._wrapped_run.uncharged.take_metrics().items():
            if count:
                metrics: Any = by_round.setdefault(max(by_round, default=0), MetricRecord())
                metrics[key] = metrics.get(key, 0) + count


def _parameter_names(start: Callable[..., Any]) -> list[str]:
    """Return the parameter names of `start`.

    Those that it leaves to `*args` are taken to be Flower's.
    """
    own = inspect.signature(start).parameters.values()
    names = [each.name for each in own if each.kind <= each.POSITIONAL_OR_KEYWORD]
    return names + list(inspect.signature(Strategy.start).parameters)[1 + len(names) :]
