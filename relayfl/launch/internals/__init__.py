"""The only code that uses Flower's or Ray's private names. `__main__` checks that they exist."""

import sys

TRIED_WITH = "'flwr[simulation]==1.42.0' ray==2.55.1"
COMPLAINT_FILE = "missing-internals.txt"
"""What a program from here leaves in its working folder, for the launcher to show."""
WARNINGS_ROUTE = "/relayfl/warnings"
"""Where our SuperLink tells the job which nodes it is refusing, and why."""


def command(program: str, *words: object) -> list[object]:
    return [sys.executable, "-m", __name__, program, *words]


def require(owner: object, *names: str) -> None:
    """For what is used later or replaced, and so would not be missed at an import."""
    for name in names:
        if not hasattr(owner, name):
            raise ImportError(f"{getattr(owner, '__name__', owner)} has no {name}", name="flwr")


def local_address(host: str, port: int) -> str:
    """Where a server that listens on `host` is reached from its own machine."""
    return {"0.0.0.0": "127.0.0.1", "[::]": "localhost"}.get(host, host) + f":{port}"
