"""A study's folder keeps finished work, so it must know what that work was computed from."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from common.compat.upgrades import upgraded_study
from common.errors import InputError, log
from common.files import write_atomically
from common.settings import Settings, flat, parse_settings
from relayfl.config.identity import input_digests, short_digest, with_effect
from relayfl.studies.realism import STEPS
from relayfl.studies.study import Study

_ROOT = Path(__file__).resolve().parents[2]
_CODE_BEHIND_RESULTS = ("common", "server", "client", "relay", "relayfl/studies")

_NO_SETTINGS = ("study", "inputs", "set", "processors")


def identity(study: Study) -> dict[str, Any]:
    """Return the settings that results depend on, and the digests of the user's files."""
    settings = study.settings
    found = {"study": asdict(study.design)} | with_effect(settings)
    found["inputs"] = input_digests(settings)
    if unseen := _set_to_defaults(study) | study.for_optimal:
        found["set"] = unseen
    if settings.origin.processors:
        found["processors"] = list(map(asdict, settings.origin.processors))
    return found


def _set_to_defaults(study: Study) -> dict[str, Any]:
    """Return the keys that are set to their default, and thereby keep another value out."""
    prefixes = ["cpu.min_cycles", "cpu.max_cycles"] if study.settings.cpu.flops_per_cycle else []
    if study.design.name in ("realism", "depth"):
        prefixes += [prefix for step in STEPS.values() for prefix in step]
    values, defaults = flat(study.settings), flat(Settings())
    keys = [key for key in study.settings.origin.given if key.startswith(tuple(prefixes))]
    return {key: values[key] for key in keys if values[key] == defaults[key]}


def _recorded(path: Path) -> dict[str, Any]:
    """Read a study's identity, with the defaults of keys that came after it was written."""
    record = upgraded_study(yaml.safe_load(path.read_bytes()))
    settings = parse_settings({k: v for k, v in record.items() if k not in _NO_SETTINGS})
    return dict(record | with_effect(settings))


def default_folder(study: Study) -> Path:
    """Return a folder that is the same whenever the study's identity is."""
    digest = short_digest(json.dumps(identity(study)).encode())
    return Path("outputs/studies", f"{study.design.name}-{digest}").absolute()


def claim(study: Study) -> None:
    """Mark the folder as this study's. Raise InputError if it is another study's."""
    folder, ours = study.folder, identity(study)
    record, stamp = folder / "study.yaml", folder / "code.txt"
    sources = sorted(path for part in _CODE_BEHIND_RESULTS for path in (_ROOT / part).rglob("*.py"))
    code = short_digest(b"".join(path.read_bytes() for path in sources)).encode()
    if not record.exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(stamp, code)
        write_atomically(record, yaml.safe_dump(ours, sort_keys=False).encode())
    elif _recorded(record) != ours:
        raise InputError(
            f"out={folder} holds a study with other settings or input files; see its study.yaml"
        )
    elif not stamp.exists() or stamp.read_bytes() != code:
        # Only a warning: the change may be a figure's label, and the work may be hours.
        log.warning(
            "relayfl's code has changed since %s was begun, and its finished work is reused. "
            "Delete the folder to compute everything anew.",
            folder,
        )
