"""Relay-assisted federated learning over emulated factory wireless links.

`run` trains, `load` reads a run folder, and `plan` schedules a round from an array of `gains`.
`OverRelays` puts any Flower strategy on the floor, with `name_mod` as its optional part in the
ClientApp. The other names are for writing a scheduler; docs/schedulers.md has an example.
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
    from relayfl.wrapper.mod import name_mod
    from relayfl.wrapper.strategy import OverRelays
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
]

_HOMES = {
    "common.errors": ("InputError", "RunError"),
    "common.settings": ("Settings",),
    "common.wireless.plan": ("ES", "LEFT_OUT", "ChannelState", "Plan"),
    "relayfl.api": ("run",),
    "relayfl.loading": ("Run", "load"),
    "relayfl.planning": ("gains", "plan"),
    "relayfl.wrapper.mod": ("name_mod",),
    "relayfl.wrapper.strategy": ("OverRelays",),
    "server.scheduling.schedule": ("plan_tree",),
    "server.scheduling.selection": ("Roster",),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts quickly."""
    for module, names in _HOMES.items():
        if name in names:
            value = getattr(import_own(module), name)
            globals()[name] = own_packages()(value) if module == "relayfl.planning" else value
            return globals()[name]
    raise AttributeError(f"module 'relayfl' has no attribute {name!r}")
