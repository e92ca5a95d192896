"""A recipe as overrides, and as an experiment file that needs no others."""

import json
import shlex
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import yaml

from common.files import utf8, write_atomically
from common.settings import Settings, changed, flat
from relayfl.config.compose import built_in
from relayfl.config.overrides import quoted, uninterpolated
from relayfl.tune.space import Recipe, value_of

_OF_THE_COMMAND = ("out", "json", "draw", "round")
_GROUPS = ("channel", "radio", "cpu", "scheduler")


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


def write_experiment(
    file: Path,
    start: Settings,
    recipe: Recipe,
    choices: Mapping[str, str],
    given: Callable[[list[str]], set[str]],
) -> None:
    """`choices` are Hydra's for each group. `given` has the keys set outside some config files."""
    ours = built_in(*_GROUPS)
    options = {group: choices[group] for group in _GROUPS if f"{group}/{choices[group]}" in ours}
    keys = given(ours) & flat(start).keys()
    for group, option in options.items():  # the option brings its name along
        if option.startswith(flat(start).get(f"{group}.name", "")):
            keys.discard(f"{group}.name")
    if start.cpu.name != options.get("cpu"):  # the user's own speed has replaced the board
        options.pop("cpu", None)
    keys |= {"model.args" if key.startswith("model.args.") else key for key in recipe}
    file.parent.mkdir(exist_ok=True)
    write_atomically(file, utf8(experiment_file(changed(start, recipe), keys, options)))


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
    if isinstance(value, list | tuple):
        return list(map(_literal, value))
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    return uninterpolated(value) if isinstance(value, str) else value
