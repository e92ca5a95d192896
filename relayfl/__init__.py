"""Relay-assisted federated learning over emulated factory wireless links.

Nodes train a model, and send their updates to an edge server (ES), directly or through other nodes
that relay and aggregate them. Each round is scheduled on an emulated channel, and its time and
energy are accounted for. Settings are `key=value` strings, as on the command line, where
`relayfl run --help` lists them.

To train:
    run         Train a model, and return its `Run`.
    load        Open the folder of an earlier run as a `Run`.
    Run         The rounds, the trained model and `predict`.

To schedule without training:
    gains       Draw the channel gains of one round on a floor.
    plan        Schedule one round from an array of gains.

To put your own Flower app on the emulated floor:
    OverRelays  Wrap any Flower strategy.
    name_mod    An optional ClientApp mod that reports which machine a node is.
    work_mod    An optional ClientApp mod that reports how much a node computed.

To write a scheduler or a selection rule (see docs/schedulers.md):
    ChannelState, Settings  What a scheduler is given.
    Plan, plan_tree         What it returns, and a function that builds that from a relay tree.
    ES, LEFT_OUT            The parent of a node that sends to the ES, and of one that is silent.
    Roster                  What a selection rule is given.

Errors:
    InputError  A setting or a file is wrong.
    RunError    A run started, but could not go on.

Each name has its own help, as in `help(relayfl.run)`.

Example:
    >>> import relayfl
    >>> run = relayfl.run(["rounds=3", "network.nodes=10"])  # doctest: +SKIP
    >>> run.rounds[-1]["accuracy"]  # doctest: +SKIP
"""

from typing import TYPE_CHECKING, Any

from relayfl.shadowing import import_own, own_packages

if TYPE_CHECKING:
    from common.errors import InputError, RunError
    from common.settings import Settings
    from common.wireless.plan import ES, LEFT_OUT, ChannelState, Plan
    from relayfl.api import run
    from relayfl.loading import Run, load
    from relayfl.planning import gains, plan
    from relayfl.wrapper.apis.over_relays import OverRelays
    from relayfl.wrapper.mods import name_mod, work_mod
    from server.scheduling.schedule import plan_tree
    from server.scheduling.selection import Roster

__all__ = [
    "ES",
    "LEFT_OUT",
    "ChannelState",
    "InputError",
    "OverRelays",
    "Plan",
    "Roster",
    "Run",
    "RunError",
    "Settings",
    "gains",
    "load",
    "name_mod",
    "plan",
    "plan_tree",
    "run",
    "work_mod",
]

_NAMES_BY_MODULE = {
    "common.errors": ("InputError", "RunError"),
    "common.settings": ("Settings",),
    "common.wireless.plan": ("ES", "LEFT_OUT", "ChannelState", "Plan"),
    "relayfl.api": ("run",),
    "relayfl.loading": ("Run", "load"),
    "relayfl.planning": ("gains", "plan"),
    "relayfl.wrapper.apis.over_relays": ("OverRelays",),
    "relayfl.wrapper.mods": ("name_mod", "work_mod"),
    "server.scheduling.schedule": ("plan_tree",),
    "server.scheduling.selection": ("Roster",),
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that the command line starts quickly."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            value = getattr(import_own(module), name)
            globals()[name] = own_packages()(value) if module == "relayfl.planning" else value
            return globals()[name]
    raise AttributeError(f"module 'relayfl' has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names without importing them."""
    return __all__
