"""Relay-assisted federated learning over emulated factory wireless links.

`run` trains, `load` reads a run folder, and `plan` schedules a round from an array of `gains`.
`OverRelays` puts any Flower strategy on the floor, with `name_mod` and `work_mod` as its optional
parts in the ClientApp. The other names are for writing a scheduler, as in docs/schedulers.md.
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
    from relayfl.wrapper.apis.messages import OverRelays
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

_HOMES = {
    "common.errors": ("InputError", "RunError"),
    "common.settings": ("Settings",),
    "common.wireless.plan": ("ES", "LEFT_OUT", "ChannelState", "Plan"),
    "relayfl.api": ("run",),
    "relayfl.loading": ("Run", "load"),
    "relayfl.planning": ("gains", "plan"),
    "relayfl.wrapper.apis.messages": ("OverRelays",),
    "relayfl.wrapper.mods": ("name_mod", "work_mod"),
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
