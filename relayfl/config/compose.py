"""From Hydra's composed config to checked settings."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from common.errors import InputError, UnknownKey
from common.settings import Settings, changed, flat, parse_settings, users_values
from common.settings.wireless import SELECTIONS
from common.user_code.in_memory import is_in_memory
from relayfl.config.overrides import (
    FILE_KEYS,
    FUNCTION_KEYS,
    OUTPUT_KEYS,
    expanded,
    not_an_override,
    protected,
    unknown_key,
)

CONFIG_ERRORS = (HydraException, OmegaConfBaseException)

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
    keys = [key for key in keys if key != "network.selection" or given[key] not in SELECTIONS]
    paths = {
        k: str(Path(expanded(given[k])).absolute()) for k in keys if not is_in_memory(given[k])
    }
    return changed(settings, paths | {"origin.working_folder": str(Path.cwd())})


def run_path(settings: Settings) -> Path:
    """Where a run goes that Hydra did not launch."""
    return Path(settings.out or f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S-%f}").absolute()


def store_defaults() -> None:
    ConfigStore.instance().store("settings", users_values(Settings()))


def compose_settings(overrides: Sequence[str]) -> Settings:
    """What `relayfl run` would make of these overrides."""
    for word in overrides:
        if "=" not in word and not word.startswith("~"):
            raise not_an_override(word, ())
    try:
        with _own_hydra(), initialize_config_module("conf", version_base="1.3"):
            return to_settings(plain(compose("run", list(map(protected, overrides)))))
    except CONFIG_ERRORS as error:
        raise explained(error) from None


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra keeps its state in singletons, which the caller may be using."""
    instances, kinds = Singleton._instances, (GlobalHydra, JobRuntime, VersionBase)
    theirs: dict[type, Any] = {kind: instances.pop(kind) for kind in kinds if kind in instances}
    stored = ConfigStore.instance().repo
    their_settings = {name: stored[name] for name in stored.keys() & {"settings.yaml"}}
    store_defaults()
    try:
        yield
    finally:
        for kind in kinds:
            instances.pop(kind, None)
        instances.update(theirs)
        del stored["settings.yaml"]
        stored.update(their_settings)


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
