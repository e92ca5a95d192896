"""Resolve the `cpu` group, both for the whole run and for each machine of a layout."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import OmegaConf

from common.errors import InputError, log
from common.settings import Settings, changed, parse_settings
from common.settings.hardware import CYCLE_KEYS, SPEED_KEYS, Cpu
from common.tables.column import plain
from common.wireless.floor.layout import read_layout
from common.wording import name_hint

_CLOCK_KEYS = (*CYCLE_KEYS, "cpu.capacitance", "cpu.static_w", "cpu.min_hz", "cpu.max_hz")


def chosen_cpu(values: Any, given: Collection[str]) -> Any:
    """Return the `cpu` values. A speed that the user gave replaces a board they did not name."""
    if not isinstance(values, dict) or not values.get("flops_per_s"):
        return values
    own = [key for key in SPEED_KEYS if key in given]
    if own and "cpu.name" not in given and "cpu.flops_per_s" not in given:
        log.info("Taking your %s in place of cpu=%s.", own[0], values.get("name"))
        return {name: value for name, value in values.items() if f"cpu.{name}" in given}
    idle = [key for key in _CLOCK_KEYS if key in given]
    if idle:
        log.warning("No effect with cpu=%s: %s.", values.get("name"), ", ".join(idle))
    return values


def with_processors(settings: Settings) -> Settings:
    """Add the processors that the layout names to the settings.

    If any processor is a board, a round lasts as long as it needs, unless the user set a deadline.
    """
    named = _named_in_layout(settings)
    if named:
        settings = changed(settings, {"origin.processors": list(map(asdict, named))})
    if settings.has_board and not settings.was_set("round_deadline_s"):
        return changed(settings, {"round_deadline_s": "auto"})
    return settings


def _named_in_layout(settings: Settings) -> list[Cpu]:
    """Load each processor that the layout names, from `conf/cpu` or `--config-dir`."""
    try:
        floor = read_layout(settings)
    except InputError:  # it is reported where the floor is needed
        return []
    loader = GlobalHydra.instance().config_loader()
    users = {own.cpu: name for name, own in (floor.equipment if floor else {}).items() if own.cpu}
    options = {plain(name): name for name in loader.get_group_options("cpu")} if users else {}
    for cpu, machine in users.items():
        if plain(cpu) not in options:
            raise InputError(
                f"{settings.network.layout}: {machine} has the cpu {cpu!r}, which is unknown; "
                f"{name_hint(cpu, list(options.values()))}"
            )
    found = []
    for option in sorted({options[plain(cpu)] for cpu in users}):
        config: Any = OmegaConf.to_container(
            loader.load_configuration(f"cpu/{option}", [], RunMode.RUN).get("cpu", {}), resolve=True
        )
        try:
            found.append(parse_settings({"cpu": config | {"name": option}}).cpu)
        except InputError as error:
            raise InputError(f"cpu/{option}.yaml: {error}") from None
    return found
