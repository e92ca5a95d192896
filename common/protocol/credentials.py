"""Name the files in a role's key folder."""

import re
from dataclasses import dataclass
from pathlib import Path

from common.errors import InputError

AUTHORITY, CERTIFICATE, KEY = "ca.pem", "cert.pem", "key.pem"
FLOWER_KEY = "supernode.key"
"""A SuperNode signs its calls to the SuperLink with the key in this file."""
SECRET = "job.secret"
"""The job shows this secret to the SuperLink. Those two hold it, and no node does."""


def identity(node: int) -> str:
    """Return the name in a node's certificate."""
    return f"sn-{node}"


def key_file(folder: Path, name: str) -> Path:
    path = (folder / name).absolute()
    if not path.exists():
        raise InputError(f"--keys {folder} has no {name}; `relayfl keys` makes it")
    return path


def read_secret(path: Path) -> str:
    cure = (
        "run `relayfl keys DIR` on the folder that holds superlink/ and job/, which adds it to "
        "both and replaces no key, then copy it here if this folder is a copy"
    )
    if not path.exists():
        raise InputError(f"--keys {path.parent} has no {path.name}: {cure}")
    secret = path.read_text("ascii", "replace").strip()
    if not re.fullmatch("[0-9a-f]{64}", secret):
        raise InputError(f"{path} is damaged: delete it and {cure}")
    return secret


@dataclass(frozen=True, repr=False)
class Credentials:
    authority: bytes
    certificate: bytes
    key: bytes

    @classmethod
    def read(cls, folder: Path) -> "Credentials":
        return cls(*(key_file(folder, name).read_bytes() for name in (AUTHORITY, CERTIFICATE, KEY)))
