"""Write a recipe as overrides, or as an experiment file that needs no other overrides."""

import json
import shlex
from collections.abc import Callable, Iterator, Mapping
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
    """Return the recipe as Hydra overrides. With ++, a model's argument may be new or not."""
    return [
        f"{'++' if key.startswith('model.args.') else ''}{key}={_word(value)}"
        for key, value in recipe.items()
    ]


def as_text(recipe: Recipe) -> str:
    """Return the recipe's overrides as one line for a shell."""
    return shlex.join(overrides(recipe))


def _word(value: Any) -> str:
    """Return a value in the syntax of Hydra's overrides."""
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
    """Write the user's settings with the recipe as a Hydra experiment.

    `choices` are Hydra's options for each group. `given` returns the keys that were set outside
    some config files.
    """
    ours = built_in(*_GROUPS)
    options = {group: choices[group] for group in _GROUPS if f"{group}/{choices[group]}" in ours}
    keys = given(ours) & flat(start).keys()
    for group, option in options.items():  # the option brings its name along
        if option.startswith(flat(start).get(f"{group}.name", "")):
            keys.discard(f"{group}.name")
    if start.cpu.name != options.get("cpu"):  # the user's own speed has replaced the board
        options.pop("cpu", None)
    keys |= {"model.args" if key.startswith("model.args.") else key for key in recipe}

    # The options stay options, so that radio= or cpu= beside the file replaces them whole.
    config: dict[str, Any] = {"defaults": [{f"override /{g}": own} for g, own in options.items()]}
    tuned = changed(start, recipe)
    for key in sorted(keys - set(_OF_THE_COMMAND)):
        *parents, name = key.split(".")
        node = config
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = _literal(value_of(tuned, key))
    heading = "# @package _global_\n# Written by relayfl tune: your settings, with its recipe.\n"
    body = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    file.parent.mkdir(exist_ok=True)
    write_atomically(file, utf8(heading + body))


def _literal(value: Any) -> Any:
    """Escape the strings in a value, so that Hydra does not interpolate them."""
    if isinstance(value, list | tuple):
        return list(map(_literal, value))
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    return uninterpolated(value) if isinstance(value, str) else value


def changes_in(recipe: Recipe) -> Iterator[Recipe]:
    """Yield a recipe's changes key by key, but the server's together, as they are one choice."""
    server = {key: value for key, value in recipe.items() if key.startswith("server.")}
    yield from ({key: value} for key, value in recipe.items() if key not in server)
    if server:
        yield server
