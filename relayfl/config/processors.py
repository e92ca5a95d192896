"""The `cpu` group: its options for a layout's machines, and a board beside the user's own keys."""

from collections.abc import Collection
from dataclasses import asdict
from importlib.resources import files
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import OmegaConf

from common.errors import InputError, UnknownKey, log
from common.settings import Settings, changed, validated
from common.settings.hardware import CYCLE_KEYS, SPEED_KEYS, Cpu
from common.tables.column import plain
from common.wireless.site import read_floor
from common.wording import name_hint

_OF_A_CLOCK = (*CYCLE_KEYS, "cpu.capacitance", "cpu.static_w", "cpu.min_hz", "cpu.max_hz")


def built_in_processors() -> list[str]:
    return sorted(path.name.removesuffix(".yaml") for path in (files("conf") / "cpu").iterdir())


def chosen_cpu(values: Any, given: Collection[str]) -> Any:
    """The `cpu` values. A speed of the user's own replaces a board that they did not name."""
    if not isinstance(values, dict) or not values.get("flops_per_s"):
        return values
    own = [key for key in SPEED_KEYS if key in given]
    if own and "cpu.name" not in given and "cpu.flops_per_s" not in given:
        log.info("Taking your %s in place of cpu=%s.", own[0], values.get("name"))
        return {name: value for name, value in values.items() if f"cpu.{name}" in given}
    if idle := [key for key in _OF_A_CLOCK if key in given]:
        log.warning("No effect with cpu=%s: %s.", values.get("name"), ", ".join(idle))
    return values


def with_processors(settings: Settings) -> Settings:
    """With those of the layout. A board gets the time that it needs, unless a deadline was set."""
    if named := _named_in_layout(settings):
        settings = changed(settings, {"origin.processors": list(map(asdict, named))})
    if settings.has_board and not settings.was_set("round_deadline_s"):
        return changed(settings, {"round_deadline_s": "auto"})
    return settings


def _named_in_layout(settings: Settings) -> list[Cpu]:
    """Each processor that the layout names, from `conf/cpu` or `--config-dir`."""
    try:
        floor = read_floor(settings)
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
        found.append(_checked(option, config | {"name": option}))
    return found


def _checked(option: str, values: dict[str, Any]) -> Cpu:
    try:
        settings: Settings = validated(Settings, {"cpu": values})
    except UnknownKey as error:
        raise InputError(f"cpu/{option}.yaml: unknown key {error.args[0]}") from None
    except InputError as error:
        raise InputError(f"cpu/{option}.yaml: {error}") from None
    return settings.cpu
