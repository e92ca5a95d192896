"""Only this folder uses Flower's or Ray's private names. `__main__` checks that they exist."""

import sys

TRIED_WITH = "'flwr[simulation]==1.42.0' ray==2.55.1"
COMPLAINT_FILE = "missing-internals.txt"
"""A program that misses a private name says so in this file, for the launcher to show."""
WARNINGS_ROUTE = "/relayfl/warnings"
"""At this route, our SuperLink tells the job which nodes it is refusing, and why."""
HOLD_HEADER = "relayfl-hold"
"""With this header a node asks for its poll to be held, and the SuperLink says that it does so."""
KEEP_OPEN_S = 30
"""A node reuses a connection that was idle this long, so a heartbeat needs no TLS handshake."""


def command(program: str, *words: object) -> list[object]:
    """Return the command that runs one of this folder's programs."""
    return [sys.executable, "-m", __name__, program, *words]


def require(owner: object, *names: str) -> None:
    """Raise ImportError if a name is missing that we replace, or use only later."""
    for name in names:
        if not hasattr(owner, name):
            raise ImportError(f"{getattr(owner, '__name__', owner)} has no {name}", name="flwr")


def local_address(host: str, port: int) -> str:
    """Return the address at which its own machine reaches a server that listens on `host`."""
    return {"0.0.0.0": "127.0.0.1", "[::]": "localhost"}.get(host, host) + f":{port}"
