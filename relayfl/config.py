"""From Hydra's composed config to checked settings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from common.errors import InputError, UnknownKey
from common.settings import Settings, changed, flat, parse_settings, users_values
from relayfl.overrides import (
    FILE_KEYS,
    FUNCTION_KEYS,
    OUTPUT_KEYS,
    expanded,
    protected,
    unknown_key,
)

CONFIG_ERRORS = (HydraException, OmegaConfBaseException)

ConfigStore.instance().store("settings", users_values(Settings()))
# In a study's config, ${sized:500,2} is 500, or 2 with quick=true.
OmegaConf.register_new_resolver(
    "sized", lambda full, quick, *, _root_: quick if _root_.quick else full, replace=True
)


def plain(config: DictConfig) -> dict[str, Any]:
    try:
        values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise explained(error) from None
    return cast(dict[str, Any], values)


def to_settings(values: Mapping[str, Any]) -> Settings:
    """Checked settings, with absolute paths, since Flower's processes run in other folders."""
    try:
        settings = parse_settings(values)
    except UnknownKey as error:
        raise unknown_key(error.args[0]) from None
    given = flat(settings)
    keys = [key for key in (*FILE_KEYS, *FUNCTION_KEYS, *OUTPUT_KEYS) if given[key]]
    return changed(settings, {key: str(Path(expanded(given[key])).absolute()) for key in keys})


def compose_settings(overrides: Sequence[str]) -> Settings:
    """What `relayfl run` would make of these overrides. Leaves the caller's own Hydra alone."""
    state = GlobalHydra.instance()
    theirs = state.hydra
    state.clear()
    try:
        with initialize_config_module("conf", version_base="1.3"):
            return to_settings(plain(compose("run", list(map(protected, overrides)))))
    except CONFIG_ERRORS as error:
        raise explained(error) from None
    finally:
        GlobalHydra.instance().hydra = theirs


def explained(error: Exception) -> InputError:
    """Hydra's complaint on one line, without its advice to append unknown keys."""
    text = str(error) or str(error.__cause__)
    if text.startswith("Could not override '") and "To append" in text:
        return unknown_key(text.split("'")[1])
    if override := getattr(error, "override", None):
        text = f"{override}: {text}"
    for noise in ("Config search path", "See https://", "object_type="):
        text = text.partition(noise)[0]
    return InputError(" ".join(text.split()))
