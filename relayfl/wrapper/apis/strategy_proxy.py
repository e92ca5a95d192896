"""Define what both adapters share: the arguments, and access to the user's strategy."""

from collections.abc import Sequence
from typing import Any

from flwr.app import RecordDict

from common.errors import InputError
from relayfl.wrapper.apis.averaging import layers, relaying
from relayfl.wrapper.app import WrappedApp
from relayfl.wrapper.contents import SAMPLES_KEY
from relayfl.wrapper.run import WrappedRun


class StrategyProxy:
    """This is the base of both adapters.

    It passes on each attribute that it lacks to the strategy.
    """

    strategy: Any
    _wrapped_run: WrappedRun

    def __init__(
        self,
        strategy: Any,
        overrides: Sequence[str] = (),
        *,
        average: bool | None = None,
        weight_key: str | None = None,
        flops_per_sample: float | None = None,
        roll_call: bool = False,
    ) -> None:
        _check(strategy)
        keys = (getattr(layer, "weighted_by_key", None) for layer in layers(strategy))
        averaged, why = relaying(strategy, average)
        weight_key = weight_key or next(filter(None, keys), SAMPLES_KEY)
        facts = {"strategy": type(strategy).__name__, "relaying": why}
        app = WrappedApp(overrides, facts, averaged, weight_key, flops_per_sample, roll_call)
        vars(self).update(strategy=strategy, _wrapped_run=WrappedRun(app))
        self._attach()

    def _attach(self) -> None:
        """Add an adapter's own parts."""

    def _end_run(self, is_whole: bool = False) -> None:
        """End the run, if one has begun. The next one is on the same floor."""
        run = self._wrapped_run
        if run.has_begun:
            self._wrapped_run = WrappedRun(run.app, run.count + 1)
            run.end(is_whole)

    def _count_uncharged(self, content: RecordDict, is_reply: bool) -> None:
        self._wrapped_run.uncharged.add(content, is_reply)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "strategy" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name == "settings" and not hasattr(self.strategy, name):
            return self._wrapped_run.app.settings
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._holds(name):
            super().__setattr__(name, value)
        else:
            setattr(self.strategy, name, value)

    def __delattr__(self, name: str) -> None:
        if self._holds(name):
            super().__delattr__(name)
        else:
            delattr(self.strategy, name)

    def __repr__(self) -> str:
        return f"OverRelays({vars(self).get('strategy')!r})"

    def _holds(self, name: str) -> bool:
        return "strategy" not in vars(self) or name in vars(self) or hasattr(type(self), name)


def _check(strategy: object) -> None:
    if not any(layers(strategy)):
        kind = strategy if isinstance(strategy, type) else type(strategy)
        raise InputError(
            "OverRelays takes an instance of a strategy from flwr.serverapp.strategy or "
            f"flwr.server.strategy, and got {'the class' if kind is strategy else 'a'} "
            f"{kind.__module__}.{kind.__name__}"
        )
    if any(isinstance(layer, StrategyProxy) for layer in layers(strategy)):
        raise InputError("the strategy is already inside OverRelays, and would be charged twice")
