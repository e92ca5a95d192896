"""Adapt the wrapper to strategies from `flwr.server.strategy`.

`OverRelays(...)` makes this adapter.
"""

from dataclasses import replace
from typing import Any

from flwr.app import RecordDict
from flwr.common import EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from common.wording import listed
from relayfl.wrapper.apis.proxies import (
    ARRAYS,
    ProxyWatch,
    content_of,
    directory_of,
    id_of,
    model_of,
)
from relayfl.wrapper.apis.strategy_proxy import StrategyProxy
from relayfl.wrapper.contents import kind_of
from relayfl.wrapper.places import NO_REPLY, NodeId
from relayfl.wrapper.transport import Arrival
from server.transports.transport import one_line

Metrics = dict[str, Scalar]
_SUMMED = (
    "All results hold one sum, as under secure aggregation. So late and lost updates "
    "are in the model all the same, and that protocol's messages are not charged."
)


class LegacyOverRelays(StrategyProxy, Strategy):
    """This wraps a strategy of the older API, where Flower's `Server` owns the loop and never says
    that it has ended.
    """

    _last_server_round = 0

    def _attach(self) -> None:
        vars(self).update(_proxy_watch=ProxyWatch(self._count_uncharged))

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Begin a new run on the same floor, with full batteries, and return the strategy's
        parameters.
        """
        self._end_run()
        with self._proxy_watch.watching(client_manager):
            parameters: Parameters | None = self.strategy.initialize_parameters(client_manager)
        return parameters

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Plan the round with the strategy's chosen nodes as candidates, and call only the
        participants.
        """
        if server_round < self._last_server_round:
            self._end_run()
        self._wrapped_run.record_round(may_be_last=False)
        self._last_server_round = server_round
        with self._proxy_watch.watching(client_manager):
            chosen = list(self.strategy.configure_fit(server_round, parameters, client_manager))
        distinct = {id(ins): ins for _, ins in chosen}
        contents = {id_: content_of(ins) for id_, ins in distinct.items()}
        offers = [(id_of(proxy), contents[id(ins)]) for proxy, ins in chosen]
        directory = directory_of(client_manager, (proxy for proxy, _ in chosen))
        asked = self._wrapped_run.open_round(directory, offers, model_of(parameters))
        return [(proxy, ins) for proxy, ins in chosen if id_of(proxy) in asked]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, Metrics]:
        """Give the strategy the result of each node that was served, and every failure."""
        run = self._wrapped_run
        answers: dict[NodeId, RecordDict | str] = {id_of(p): content_of(r) for p, r in results}
        for failure in failures:
            if isinstance(failure, tuple):
                answers[id_of(failure[0])] = one_line(failure[1].status.message)
        packets = run.close_round(answers, _excuse(failures))
        if len(results) > 1 and len({id(result.parameters) for _, result in results}) == 1:
            with run.app.our_turn():
                run.estimate.assume("summed", _SUMMED)
        packet_of = {id_: packet for packet in packets for id_ in packet.weights}
        arrived = [
            (proxy, _as_arrived(result, packet_of[id_of(proxy)]))
            for proxy, result in results
            if id_of(proxy) in packet_of
        ]
        parameters, metrics = None, None
        if arrived or failures:  # some strategies divide by their number
            with self._proxy_watch.watching():
                parameters, metrics = self.strategy.aggregate_fit(server_round, arrived, failures)
        model = None if parameters is None else model_of(parameters)
        return parameters, run.conclude(metrics, model)

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Metrics] | None:
        with self._proxy_watch.watching():
            scores: tuple[float, Metrics] | None = self.strategy.evaluate(server_round, parameters)
        self._wrapped_run.note("", _with_loss(*scores) if scores else None)
        return scores

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Pass the call on to the strategy. Evaluation is neither scheduled nor charged."""
        self._wrapped_run.note("eval_", None, model_of(parameters))  # perhaps with added noise
        with self._proxy_watch.watching(client_manager):
            chosen = list(
                self.strategy.configure_evaluate(server_round, parameters, client_manager)
            )
        if not chosen:  # Flower will skip `aggregate_evaluate`
            self._wrapped_run.record_round(may_be_last=True)
        return chosen

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, Metrics]:
        """Pass the call on to the strategy, and record the round."""
        with self._proxy_watch.watching():
            loss, metrics = self.strategy.aggregate_evaluate(server_round, results, failures)
        self._wrapped_run.note("eval_", _with_loss(loss, metrics))
        self._wrapped_run.record_round(may_be_last=True)
        return loss, metrics


def _as_arrived(result: FitRes, packet: Arrival) -> FitRes:
    """Return the node's own result with its group's arrays, so that the mean of all results is the
    same.

    Integers stay the node's own, since `FedAvg` does not take their mean.
    """
    if not packet.arrays:
        return result
    tensors = []
    for key, own in model_of(result.parameters).items():
        is_changed = kind_of(own) in ("f", "c") and (ARRAYS, key) in packet.arrays
        tensors.append(packet.arrays[ARRAYS, key].data if is_changed else own.data)
    weight: Any = result.num_examples
    if packet.weight != (undeferred := sum(packet.weights.values())):
        weight = weight * packet.weight / undeferred
    return replace(
        result, parameters=replace(result.parameters, tensors=tensors), num_examples=weight
    )


def _excuse(failures: list[Any]) -> str:
    """Return the reason for a missing result. Flower does not say which node raised which error."""
    errors = sorted({one_line(str(e)) or repr(e) for e in failures if isinstance(e, BaseException)})
    if len(errors) > 1:
        return f"one of the round's errors: {listed(errors, 3)}"
    return errors[0] if errors else NO_REPLY


def _with_loss(loss: float | None, metrics: Metrics | None) -> dict[str, Any]:
    return {**({} if loss is None else {"loss": loss}), **(metrics or {})}
