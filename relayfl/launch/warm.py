"""Start each message's ClientApp process by forking one that has its imports done.

A SuperNode runs `flwr-clientapp` anew for every message, and importing Flower there takes longer
than training does. So a stand-in of that name, first on the SuperNode's PATH, writes its
arguments to a pipe, and a fork of this process runs Flower's own entry point with them.
"""

import importlib
import os
import shlex
import signal
import sys
from importlib.metadata import entry_points
from pathlib import Path

_COMMAND = "flwr-clientapp"


def install_stand_in(folder: Path) -> Path:
    """Put the stand-in in `folder`, and return its pipe."""
    pipe, script = folder / "clientapp.pipe", folder / _COMMAND
    os.mkfifo(pipe, 0o600)
    # The arguments are flags, an address, a token and a process id: none holds a space.
    script.write_text(f'#!/bin/sh\necho "$@" > {shlex.quote(str(pipe))}\n')
    script.chmod(0o700)
    return pipe


def serve(pipe: Path) -> None:
    (entry_point,) = entry_points(group="console_scripts", name=_COMMAND)
    client_app = entry_point.load()
    for module in ("client.app", "client.device_link"):
        importlib.import_module(module)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the system reaps the forks
    # Open for writing too, so that it does not end when a stand-in closes it.
    with pipe.open("r+b", buffering=0) as requests:
        for line in requests:
            if os.fork() == 0:
                sys.argv = [_COMMAND, *line.decode().split()]
                break
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    client_app()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
