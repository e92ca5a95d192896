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
    from common.wireless.floor import ES
    from common.wireless.plan import LEFT_OUT, ChannelState, Plan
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
    "ES": "common.wireless.floor",
    "LEFT_OUT": "common.wireless.plan",
    "ChannelState": "common.wireless.plan",
    "InputError": "common.errors",
    "Plan": "common.wireless.plan",
    "OverRelays": "relayfl.wrapper.strategy",
    "Run": "relayfl.loading",
    "RunError": "common.errors",
    "Settings": "common.settings",
    "load": "relayfl.loading",
    "name_mod": "relayfl.wrapper.mod",
    "run": "relayfl.api",
    "gains": "relayfl.planning",
    "Roster": "server.scheduling.selection",
    "plan": "relayfl.planning",
    "plan_tree": "server.scheduling.schedule",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module 'relayfl' has no attribute {name!r}")
    value = getattr(import_own(_HOMES[name]), name)
    globals()[name] = own_packages()(value) if name in ("gains", "plan") else value
    return globals()[name]
