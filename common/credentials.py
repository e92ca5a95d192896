"""The files in a role's key folder."""

from dataclasses import dataclass
from pathlib import Path

from common.errors import InputError

AUTHORITY, CERTIFICATE, KEY = "ca.pem", "cert.pem", "key.pem"
FLOWER_KEY = "supernode.key"
"""What a SuperNode signs its calls to the SuperLink with."""


def identity(node: int) -> str:
    """The name in a node's certificate."""
    return f"sn-{node}"


def key_file(folder: Path, name: str) -> Path:
    path = (folder / name).absolute()
    if not path.exists():
        raise InputError(f"--keys {folder} has no {name}; `relayfl keys` makes it")
    return path


@dataclass(frozen=True, repr=False)
class Credentials:
    authority: bytes
    certificate: bytes
    key: bytes

    @classmethod
    def read(cls, folder: Path) -> "Credentials":
        return cls(*(key_file(folder, name).read_bytes() for name in (AUTHORITY, CERTIFICATE, KEY)))
