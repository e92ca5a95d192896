"""Prepare overrides for Hydra, keeping paths and names as typed, and suggest fixes for typos."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from common.errors import InputError
from common.settings import Settings, flat
from common.wording import likeliest

FUNCTION_KEYS = (
    "scheduler.function",
    "model.function",
    "data.function",
    "train.loss",
    "network.selection",
)
PATH_KEYS = (
    "network.layout",
    "network.walls",
    "channel.file",
    "data.folder",
    "out",
    "draw",
    *FUNCTION_KEYS,
)
_TYPED_PATHS = (*PATH_KEYS, "hydra.run.dir", "hydra.sweep.dir")
_NAME_KEYS = ("channel.server", "data.target", "data.machine_column", "data.time_column")
_NAME_LISTS = (
    "data.ignore",
    "data.columns",
    "data.missing",
    "data.test_machines",
    "network.relays",
)
_COLUMN_MAPS = ("network.columns", "channel.columns")
_GROUPS = ("radio", "cpu", "channel", "scheduler")
_WRAPPER_IGNORES_GROUPS = ("data", "model", "train", "server", "runtime", "json", "draw", "round")
_WRAPPER_IGNORES_KEYS = (
    "network.candidates",
    "network.selection",
    "target_accuracy",
    "report.tensorboard",
    "report.baselines",
    "compression.downlink",
)
_COMMAND_KEYS = (
    "assess.draws",
    "assess.rounds_per_day",
    "calibrate.name",
    "calibrate.seconds",
    "tune.minutes",
)
_OPEN_KEYS = ("model.args.", "study.cases.", "tune.search.", "hydra.")
_HYDRA_FUNCTION = re.compile(r"(str|choice|range|sort|shuffle|tag)\(.*\)")
# One option of a sweep: quoted, or up to a comma that is neither escaped nor interpolated.
_OPTION = re.compile(
    r"""\s*('(?:\\.|[^'])*'|"(?:\\.|[^"])*")\s*(?=,|$)|((?:\\.|\$\{[^}]*\}|[^,])+)"""
)


def protected(word: str, sweeping: bool = False) -> str:
    """Quote the path or name in an override, unless it is written in Hydra's own syntax."""
    key, equals, value = word.partition("=")
    bare_key, brackets = key.lstrip("+"), value[:1] + value[-1:]
    if key in ("+cpu", "cpu.name") and equals and not value.startswith("{"):
        return f"cpu={value}"  # a name alone would only relabel the processor
    if bare_key in _COLUMN_MAPS and brackets == "{}":
        pairs = (option.partition(":") for option in _options(value[1:-1]))
        named = (f"{name.strip()}:{_literal(key, own.strip())}" for name, _, own in pairs)
        return f"{bare_key}={{{','.join(named)}}}"
    is_server_list = bare_key == "channel.server" and brackets == "[]"
    if (bare_key in _NAME_LISTS or is_server_list) and value not in ("null", "[]", ""):
        if sweeping and _parsed(value) is not None:
            return word
        names = _options(value[1:-1] if brackets == "[]" else value)
        return f"{key}=[{','.join(_literal(key, name.strip()) for name in names)}]"
    if not equals or bare_key not in _TYPED_PATHS + _NAME_KEYS:
        return word
    if bare_key in _NAME_KEYS:  # a file's names are UTF-8, whatever the locale
        value = value.encode(errors="surrogateescape").decode(errors="replace")
    if _HYDRA_FUNCTION.fullmatch(value) and _parsed(value) is not None and not _exists(key, value):
        return word
    options = _options(value)
    is_list = len(options) > 1 and all(_exists(key, option) for option in options)
    if not (sweeping or (is_list and not _exists(key, value))) or len(options) < 2:
        return f"{key}={_literal(key, value)}"
    return f"{key}={','.join(_literal(key, option.strip()) for option in options)}"


def _options(value: str) -> list[str]:
    return ["".join(found) for found in _OPTION.findall(value)]


def _literal(key: str, value: str) -> str:
    """Quote one value so that Hydra reads it as the text that was typed."""
    if value in ("", "null"):
        return value
    if _exists(key, value):
        # These would mean "unset".
        prefix = "./" if value in ("none", "None", "all", "???") else ""
        return quoted(prefix + uninterpolated(value))
    parsed = _parsed(value)
    is_hydras = value.lower() == "null" or (isinstance(parsed, str) and "\\" in value)
    return value if is_hydras or (parsed is not None and value[0] in "'\"") else quoted(value)


def _exists(key: str, value: str) -> bool:
    key = key.lstrip("+")
    path = value.rpartition(":")[0] if key in FUNCTION_KEYS else value
    return key in _TYPED_PATHS and os.path.lexists(expanded(path))


def _parsed(value: str) -> object:
    try:
        return OverridesParser.create().parse_overrides([f"key={value}"])[0].value()
    except HydraException:
        return None


def uninterpolated(text: str) -> str:
    """Escape each ${, which Hydra would take for the start of an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quoted(text: str) -> str:
    """Put text in quotes, with Hydra's escapes."""
    return QuotedString(text, Quote.single).with_quotes()


def unquoted(value: str) -> str | None:
    """Return the text of a quoted or escaped value, or None for a sweep, null or the like."""
    parsed = _parsed(value)
    return parsed if isinstance(parsed, str) else None


def expanded(path: str) -> str:
    """Expand a leading ~. Unlike `Path.expanduser`, this accepts a name such as ~$floor.xlsx."""
    return os.path.expanduser(path)  # noqa: PTH111


def wrapper_ignores(key: str) -> bool:
    """Return whether `OverRelays` ignores this key, as the app or Flower decides that instead."""
    if key in ("train.epochs", "train.steps", "runtime.start_timeout_s"):
        return False
    return key in _WRAPPER_IGNORES_KEYS or key.partition(".")[0] in _WRAPPER_IGNORES_GROUPS


def likely_keys(key: str) -> list[str]:
    """Return up to three keys that the user may have meant by an unknown one."""
    if key.startswith(_OPEN_KEYS):
        return [f"+{key}"]
    keys = {name: name for name in (*flat(Settings()), *_COMMAND_KEYS, *_GROUPS)}
    keys["experiment"] = "+experiment"
    key = key.replace("-", "_")
    if key in keys:
        return [keys[key]]
    whole = likeliest(key, keys, 0.85)
    if whole:
        other = likeliest(key, keys.keys() - {whole}, 0.82)
        return [keys[name] for name in (whole, other) if name]
    last = likeliest(key.rpartition(".")[2], (name.rpartition(".")[2] for name in keys), 0.75)
    found = [name for name in keys if name.rpartition(".")[2] == last]
    found = found or [name for name in keys if name.startswith(key)] or [likeliest(key, keys) or ""]
    return [keys[name] for name in found[:3] if name]


def unknown_key(key: str) -> InputError:
    """Return the error for a key that does not exist, with the keys that may have been meant."""
    if key in _COMMAND_KEYS:
        return InputError(f"{key} is only for relayfl {key.partition('.')[0]}")
    guesses = " or ".join(f"{guess}=" for guess in likely_keys(key))
    hint = f"did you mean {guesses}?" if guesses else "--help lists the keys"
    return InputError(f"unknown key {key}; {hint}")


def not_an_override(word: str, following: Sequence[str]) -> InputError:
    """Return the error for a setting that was typed as `--rounds 5`, `--rounds=5` or `rounds 5`."""
    key, _, value = word.lstrip("-").partition("=")
    value = value or next((each for each in following[:1] if "=" not in each), "VALUE")
    guess = next(iter(likely_keys(key)), None) if key else None
    hint = f"did you mean {guess}={value}?" if guess else "--help lists the keys"
    return InputError(f"{word}: settings are written key=value, without dashes or spaces; {hint}")
