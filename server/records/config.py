"""A run's config.yaml: its format, what was found out at its start, and its settings."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from common.errors import InputError
from common.files import write_atomically
from common.settings import Settings, parse_settings
from server.records.upgrades import FORMAT_VERSION, upgraded_config


def write_config(folder: Path, settings: Settings, facts: Mapping[str, Any]) -> None:
    config = {"format_version": FORMAT_VERSION, "run": dict(facts)}
    config |= asdict(settings) | {"out": str(folder)}
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    write_atomically(folder / "config.yaml", text.encode())


def read_config(folder: Path) -> dict[str, Any]:
    path = folder / "config.yaml"
    try:
        config = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise InputError(f"{folder} is no run folder: config.yaml: {error.strerror}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from None
    if not isinstance(config, dict) or not {"format_version", "run"} <= config.keys():
        raise InputError(f"{path} was not written by a relayfl run")
    if config["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format_version {config['format_version']}: upgrade relayfl")
    return upgraded_config(config)


def settings_in(config: Mapping[str, Any]) -> Settings:
    return parse_settings({k: v for k, v in config.items() if k not in ("format_version", "run")})
