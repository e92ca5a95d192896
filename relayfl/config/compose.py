"""Compose a config with Hydra, and turn it into checked settings."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from common.errors import InputError, UnknownKey
from common.settings import Settings, changed, flat, parse_settings, users_values
from common.settings.wireless import SELECTIONS
from common.user_code.in_memory import is_in_memory
from relayfl.config.overrides import PATH_KEYS, expanded, not_an_override, protected, unknown_key
from relayfl.config.processors import chosen_cpu, with_processors

_CONF = Path(__file__).resolve().parents[2] / "conf"  # by path, as the user may have a conf.py
CONFIG_ERRORS = (HydraException, OmegaConfBaseException)

# These hold defaults, and no choice of the user's.
_ALWAYS_LOADED = (
    "settings run plan assess calibrate tune study testbed channel/inf_dl scheduler/paper"
)

# In a study's config, ${sized:500,2} is 500, or 2 with quick=true.
OmegaConf.register_new_resolver(
    "sized", lambda full, quick, *, _root_: quick if _root_.quick else full, replace=True
)


def plain(config: DictConfig) -> dict[str, Any]:
    """Resolve a config into plain dicts and lists."""
    try:
        values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise explained(error) from None
    return cast(dict[str, Any], values)


def given_keys(config_name: str, overrides: Sequence[str], skip: Collection[str] = ()) -> set[str]:
    """Return the keys that the overrides set, directly or in the config files that they select."""
    found: set[str] = set()
    for override in OverridesParser.create().parse_overrides(list(overrides)):
        found |= _dotted_keys(override.key_or_group, override.value())
        is_group = override.key_or_group in ("cpu", "channel", "scheduler")
        if is_group and isinstance(override.value(), str):
            found.add(f"{override.key_or_group}.name")
    loader = GlobalHydra.instance().config_loader()
    skipped = {*skip, *_ALWAYS_LOADED.split(), *built_in("cpu")}
    sources = [source for source in loader.get_sources() if source.available()]
    for default in loader.compute_defaults_list(config_name, list(overrides), RunMode.RUN).defaults:
        path = str(default.config_path)
        if path not in skipped and not path.startswith("hydra/"):
            config = next(s for s in sources if s.is_config(path)).load_config(path).config
            found |= _dotted_keys(default.package or "", OmegaConf.to_container(config))
    return found


def built_in(*groups: str) -> list[str]:
    """Return the config files of these groups that come with relayfl, as `group/option`."""
    return [f"{group}/{file.stem}" for group in groups for file in (_CONF / group).glob("*.yaml")]


def _dotted_keys(key: str, value: object) -> set[str]:
    found = {key.removeprefix(".")}
    for name, inner in value.items() if isinstance(value, dict) else ():
        found |= _dotted_keys(f"{key}.{name}", inner)
    return found


def to_settings(values: Mapping[str, Any], given: Collection[str] = ()) -> Settings:
    """Check the values, and make paths absolute, since Flower's processes run in other folders."""
    try:
        settings = parse_settings({**values, "cpu": chosen_cpu(values.get("cpu", {}), given)})
    except UnknownKey as error:
        raise unknown_key(error.args[0]) from None
    by_key = flat(settings)
    changes: dict[str, Any] = {"origin.working_folder": str(Path.cwd())}
    changes["origin.given"] = sorted(by_key.keys() & given)
    for key in PATH_KEYS:
        value = by_key[key]
        is_rule = key == "network.selection" and value in SELECTIONS
        if value and not is_rule and not is_in_memory(value):
            changes[key] = str(Path(expanded(value)).absolute())
    return with_processors(changed(settings, changes))


def run_path(settings: Settings) -> Path:
    """Return the folder for a run that Hydra did not launch."""
    return Path(settings.out or f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S-%f}").absolute()


def store_defaults() -> None:
    """Register the defaults of `Settings` with Hydra, as the config that `conf/` builds on."""
    ConfigStore.instance().store("settings", users_values(Settings()))


def compose_settings(overrides: Sequence[str]) -> Settings:
    """Return the settings that `relayfl run` would make of these overrides, or of a single one."""
    overrides = [overrides] if isinstance(overrides, str) else overrides
    for word in overrides:
        if "=" not in word and not word.startswith("~"):
            raise not_an_override(word, ())
    try:
        with _own_hydra(), initialize_config_dir(str(_CONF), version_base="1.3"):
            words = list(map(protected, overrides))
            return to_settings(plain(compose("run", words)), given_keys("run", words))
    except CONFIG_ERRORS as error:
        raise explained(error) from None


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Set aside Hydra's singletons inside the block, because the caller may be using Hydra too."""
    instances = Singleton._instances
    kinds = (GlobalHydra, JobRuntime, VersionBase)
    callers: dict[type, Any] = {kind: instances.pop(kind) for kind in kinds if kind in instances}
    stored = ConfigStore.instance().repo
    callers_settings = {name: stored[name] for name in stored.keys() & {"settings.yaml"}}
    store_defaults()
    try:
        yield
    finally:
        for kind in kinds:
            instances.pop(kind, None)
        instances.update(callers)
        del stored["settings.yaml"]
        stored.update(callers_settings)


def explained(error: Exception) -> InputError:
    """Put Hydra's error on one line, without its advice to append unknown keys."""
    text = str(error) or str(error.__cause__)
    if text.startswith("Could not override '") and "To append" in text:
        return unknown_key(text.split("'")[1])
    if override := getattr(error, "override", None):
        text = f"{override}: {text}"
    for noise in ("Config search path", "See https://", "object_type="):
        text = text.partition(noise)[0]
    return InputError(" ".join(text.split()))
