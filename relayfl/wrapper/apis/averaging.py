"""Decide whether relays may average for a strategy, which must then take only the weighted mean."""

from collections.abc import Iterator
from typing import Any

from flwr.server import strategy as legacy
from flwr.serverapp import strategy as flower

_TAKE_THE_MEAN = "FedAvg FedAvgM FedAdagrad FedAdam FedYogi FedProx FedOpt FaultTolerantFedAvg"
_NEED_EACH_UPDATE = {
    "FedMedian": "takes a median",
    "FedTrimmedAvg": "trims the extreme values",
    "Krum": "compares the updates",
    "MultiKrum": "compares the updates",
    "Bulyan": "compares the updates",
    "QFedAvg": "weighs each update by its loss and its norm",
    "FedAvgAndroid": "has arrays in a format of its own",
    "FedXgbBagging": "collects trees",
    "FedXgbNnAvg": "collects trees",
    "FedXgbCyclic": "passes trees on",
    "DPFedAvgFixed": "adds noise to each update",
    "DPFedAvgAdaptive": "adds noise to each update",
    "DifferentialPrivacyServerSideFixedClipping": "clips each update",
    "DifferentialPrivacyServerSideAdaptiveClipping": "clips each update",
    "DifferentialPrivacyClientSideFixedClipping": "counts the updates",
    "DifferentialPrivacyClientSideAdaptiveClipping": "counts the clipped updates",
}
_EXPORTED = {getattr(api, name): name for api in (flower, legacy) for name in api.__all__}
TAKE_THE_MEAN = {kind for kind, name in _EXPORTED.items() if name in _TAKE_THE_MEAN.split()}
NEED_EACH_UPDATE = {
    kind: _NEED_EACH_UPDATE[name] for kind, name in _EXPORTED.items() if name in _NEED_EACH_UPDATE
}
_SEE_THE_REPLIES = {"aggregate_train", "_check_and_log_replies", "aggregate_fit"}


def why_not_average(strategy: object) -> str | None:
    """Return why relays must not average for this strategy, or None if they may.

    A subclass is like its parents, unless its own code sees the replies.
    """
    known = {parent for kind in TAKE_THE_MEAN for parent in kind.__mro__}
    name = type(strategy).__name__
    for holder in (strategy, *type(strategy).__mro__):
        if isinstance(holder, type) and holder in NEED_EACH_UPDATE:
            return f"{name} {NEED_EACH_UPDATE[holder]}"
        if _SEE_THE_REPLIES & vars(holder).keys() and not any(holder is kind for kind in known):
            cure = "if that is a weighted mean, pass average=True"
            return f"{name} aggregates in its own way; {cure}"
    return None


def relaying(strategy: object, average: bool | None) -> tuple[bool, str]:
    """Return whether relays average, and a sentence that says why. `average` is the user's wish."""
    objection = why_not_average(strategy)
    if (average is None and objection) or average is False:
        why = "average=False" if average is False else objection
        return False, f"Relays forward each update, and are charged for each: {why}."
    if type(strategy) in NEED_EACH_UPDATE:
        return True, f"Relays average, as asked. That changes the result, since {objection}."
    return True, "Relays average their groups, and each group is one weighted reply."


def layers(strategy: Any) -> Iterator[Any]:
    """Yield a strategy and those inside it, which Flower's wrappers keep as `strategy`."""
    while isinstance(strategy, flower.Strategy | legacy.Strategy):
        yield strategy
        strategy = getattr(strategy, "strategy", None)
