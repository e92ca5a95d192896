"""Identify what results depend on, so that a study or a search can tell if old work is valid."""

import hashlib
from pathlib import Path
from typing import Any

from common.data.recordings.names import find_recordings
from common.settings import Settings, flat, users_values
from relayfl.config.overrides import FUNCTION_KEYS

KEYS_WITHOUT_EFFECT = ("out", "runtime", "report")


def with_effect(settings: Settings) -> dict[str, Any]:
    """Return the settings that can affect results."""
    return {k: v for k, v in users_values(settings).items() if k not in KEYS_WITHOUT_EFFECT}


def code_files(settings: Settings) -> list[str]:
    """Return the Python files of the user's that the settings name."""
    values = flat(settings)
    return [values[key].rpartition(":")[0] for key in FUNCTION_KEYS if ":" in (values[key] or "")]


def input_digests(settings: Settings) -> list[str]:
    """Return a digest of each of the user's floor files, code files and tables."""
    names = [settings.network.layout, settings.channel.file, settings.network.walls]
    names += code_files(settings)
    if settings.data.name == "tables":
        names += map(str, find_recordings(str(settings.data.folder)).values())
    files = [Path(name) for name in names if name and Path(name).is_file()]
    return [short_digest(file.read_bytes()) for file in files]


def short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]
