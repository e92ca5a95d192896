"""Relay-assisted federated learning over emulated factory wireless links.

`run` trains, `load` reads a run folder, and `plan` schedules a round from an array of `gains`.
The other names are for writing a scheduler; docs/schedulers.md has an example.
"""

import importlib
from typing import TYPE_CHECKING, Any

from relayfl.shadowing import own_packages

if TYPE_CHECKING:
    from common.errors import InputError, RunError
    from common.settings import Settings
    from common.wireless.floor import ES
    from common.wireless.plan import LEFT_OUT, ChannelState, Plan
    from relayfl.api import Run, load, run
    from relayfl.planning import gains, plan
    from server.scheduling.schemes import plan_tree
    from server.scheduling.selection import Roster

__all__ = [
    "ES",
    "LEFT_OUT",
    "ChannelState",
    "InputError",
    "Plan",
    "Roster",
    "Run",
    "RunError",
    "Settings",
    "gains",
    "load",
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
    "Run": "relayfl.api",
    "RunError": "common.errors",
    "Settings": "common.settings",
    "load": "relayfl.api",
    "run": "relayfl.api",
    "gains": "relayfl.planning",
    "Roster": "server.scheduling.selection",
    "plan": "relayfl.planning",
    "plan_tree": "server.scheduling.schemes",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module 'relayfl' has no attribute {name!r}")
    with own_packages():
        value = getattr(importlib.import_module(_HOMES[name]), name)
    globals()[name] = own_packages()(value) if name in ("gains", "plan", "plan_tree") else value
    return globals()[name]
