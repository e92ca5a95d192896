"""Whether relays may average for a strategy: only if it takes the weighted mean and no more."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flwr.app import RecordDict
from flwr.serverapp import strategy as flower

TAKE_THE_MEAN = (
    flower.FedAvg,
    flower.FedAvgM,
    flower.FedAdagrad,
    flower.FedAdam,
    flower.FedYogi,
    flower.FedProx,
)
NEED_EACH_UPDATE: dict[type, str] = {
    flower.FedMedian: "takes a median",
    flower.FedTrimmedAvg: "trims the extreme values",
    flower.Krum: "compares the updates",
    flower.MultiKrum: "compares the updates",
    flower.Bulyan: "compares the updates",
    flower.QFedAvg: "weighs each update by its loss and its norm",
    flower.FedXgbBagging: "collects trees",
    flower.FedXgbCyclic: "passes trees on",
    flower.DifferentialPrivacyServerSideFixedClipping: "clips each update",
    flower.DifferentialPrivacyServerSideAdaptiveClipping: "clips each update",
    flower.DifferentialPrivacyClientSideFixedClipping: "counts the updates",
    flower.DifferentialPrivacyClientSideAdaptiveClipping: "counts the clipped updates",
}
_SEE_THE_REPLIES = {"aggregate_train", "_check_and_log_replies"}


def why_not_average(strategy: flower.Strategy) -> str | None:
    """A subclass is like its parents, unless its own code sees the replies."""
    known = {parent for kind in TAKE_THE_MEAN for parent in kind.__mro__}
    name = type(strategy).__name__
    for holder in (strategy, *type(strategy).__mro__):
        if isinstance(holder, type) and holder in NEED_EACH_UPDATE:
            return f"{name} {NEED_EACH_UPDATE[holder]}"
        if _SEE_THE_REPLIES & vars(holder).keys() and not any(holder is kind for kind in known):
            cure = "if that is a weighted mean, pass average=True"
            return f"{name} aggregates in its own way; {cure}"
    return None


def relaying(strategy: flower.Strategy, average: bool | None) -> tuple[bool, str]:
    """Whether relays average, and a sentence that says why. `average` is the user's wish."""
    objection = why_not_average(strategy)
    if (average is None and objection) or average is False:
        why = "average=False" if average is False else objection
        return False, f"Relays forward each update, and are charged for each: {why}."
    if type(strategy) in NEED_EACH_UPDATE:
        return True, f"Relays average, as asked. That changes the result, since {objection}."
    return True, "Relays average their groups, and each group is one weighted reply."


@contextmanager
def metrics_of_each(strategy: flower.Strategy, members: list[RecordDict]) -> Iterator[None]:
    """A function of the user's may count or add up metrics, so it gets the nodes' own replies."""
    *_, inner = layers(strategy)
    if not isinstance(inner, flower.FedAvg):
        yield
        return
    function = inner.train_metrics_aggr_fn
    inner.train_metrics_aggr_fn = lambda _groups, key: function(members, key)
    try:
        yield
    finally:
        inner.train_metrics_aggr_fn = function


def layers(strategy: Any) -> Iterator[flower.Strategy]:
    """A strategy and those inside it, which Flower's wrappers keep as `strategy`."""
    while isinstance(strategy, flower.Strategy):
        yield strategy
        strategy = getattr(strategy, "strategy", None)
