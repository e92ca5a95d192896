"""The settings that the app, its strategy and Flower's runtime decide instead."""

_GROUPS = ("data", "model", "train", "server", "runtime")
_KEYS = (
    *("network.candidates", "network.selection", "target_accuracy", "report.tensorboard"),
    *("json", "draw", "round"),
)
_STILL_USED = ("train.epochs", "runtime.start_timeout_s")


def is_idle(key: str) -> bool:
    return (key in _KEYS or key.partition(".")[0] in _GROUPS) and key not in _STILL_USED
