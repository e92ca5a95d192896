"""Read and write a run's config.yaml: its format, what was found at its start, and its settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from common.compat.upgrades import FORMAT_VERSION, upgraded_config
from common.errors import InputError
from common.files import write_atomically
from common.state.manifest import Manifest, manifest_from_values, manifest_to_values


def write_config(folder: Path, manifest: Manifest, facts: Mapping[str, Any]) -> None:
    config = {"format_version": FORMAT_VERSION, "run": dict(facts)}
    config |= manifest_to_values(manifest) | {"out": str(folder)}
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


def manifest_in(config: Mapping[str, Any]) -> Manifest:
    values = {key: value for key, value in config.items() if key not in ("format_version", "run")}
    return manifest_from_values(values)
