"""`compose_settings`, but quicker: Hydra takes 0.4 s a call, which adds up to minutes."""

import copy
from functools import cache

from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser

from common.settings import Settings, flat
from relayfl.config import compose as real
from relayfl.config.overrides import protected

_KEYS = {key for key in flat(Settings()) if key.count(".") < 2 and not key.endswith(".name")}
_KEYS.add("data.name")
_GROUPS = ("channel", "radio", "cpu", "scheduler", "+experiment")


@cache
def _of_groups(words):
    with real._own_hydra(), initialize_config_module("conf", version_base="1.3"):
        return real.plain(compose("run", list(words))), real.given_keys("run", words)


def compose_settings(overrides):
    """Hydra composes each choice of groups once. Whatever is no plain key goes the real way."""
    groups = tuple(word for word in overrides if word.partition("=")[0] in _GROUPS)
    keys = [word for word in overrides if word not in groups]
    if any(word.partition("=")[0] not in _KEYS or "{" in word or "=" not in word for word in keys):
        return real.compose_settings(overrides)
    try:
        values, given = copy.deepcopy(_of_groups(groups))
        parsed = OverridesParser.create().parse_overrides(list(map(protected, keys)))
    except real.CONFIG_ERRORS:
        return real.compose_settings(overrides)
    if any(each.is_sweep_override() or each.value() == "???" for each in parsed):
        return real.compose_settings(overrides)
    for override in parsed:
        group, _, name = override.key_or_group.rpartition(".")
        (values[group] if group else values)[name] = override.value()
        given.add(override.key_or_group)
    with real._own_hydra(), initialize_config_module("conf", version_base="1.3"):
        return real.to_settings(values, given)
