"""A recipe as overrides, and as an experiment file that needs no others."""

import json
import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any

import yaml

from common.settings import Settings
from relayfl.config.overrides import quoted
from relayfl.tune.space import Recipe, value_of

_OF_THE_COMMAND = ("out", "json", "draw", "round")


def overrides(recipe: Recipe) -> list[str]:
    """A model's own argument may be there already or not, and ++ sets it either way."""
    return [
        f"{'++' if key.startswith('model.args.') else ''}{key}={_word(value)}"
        for key, value in recipe.items()
    ]


def as_text(recipe: Recipe) -> str:
    """For a shell."""
    return shlex.join(overrides(recipe))


def _word(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_word, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_word(each)}" for key, each in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    is_plain = value.isidentifier() and value.lower() not in ("null", "true", "false", "inf", "nan")
    return value if is_plain else quoted(value)


def experiment_file(tuned: Settings, keys: Collection[str], groups: Mapping[str, str]) -> str:
    """`groups` are the built-in options that were chosen, and `keys` all else that was set.

    The options stay options, so that radio= or cpu= beside the file replaces them whole.
    """
    config: dict[str, Any] = {"defaults": [{f"override /{g}": own} for g, own in groups.items()]}
    for key in sorted(set(keys) - set(_OF_THE_COMMAND)):
        *parents, name = key.split(".")
        group = config
        for parent in parents:
            group = group.setdefault(parent, {})
        group[name] = _literal(value_of(tuned, key))
    heading = "# @package _global_\n# Written by relayfl tune: your settings, with its recipe.\n"
    return heading + yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _literal(value: Any) -> Any:
    """Hydra would take a ${ for an interpolation."""
    if isinstance(value, list | tuple):
        return list(map(_literal, value))
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
