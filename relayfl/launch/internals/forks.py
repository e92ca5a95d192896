"""Run a Python script in a fork of a process that has its imports done.

Run as a script, this file stands in for the interpreter. It hands its command line, environment
and standard streams to `serve`, and lives for as long as the fork does. The socket lies in the
run's private scratch folder, so only its owner can reach it.
"""

import json
import os
import runpy
import signal
import socket
import sys
import threading
from pathlib import Path
from typing import NoReturn

_STREAMS = (0, 1, 2)


def interpreter(address: Path) -> list[str]:
    """Return the words that take the place of `python` in a command."""
    return [sys.executable, "-IS", __file__, str(address)]


def listen(address: Path) -> socket.socket:
    """Open the Unix socket at which `serve` takes its callers."""
    address.unlink(missing_ok=True)  # left by a SuperLink that found its port taken
    door = socket.socket(socket.AF_UNIX)
    door.bind(str(address))
    door.listen(socket.SOMAXCONN)
    return door


def serve(door: socket.socket) -> NoReturn:
    """Fork for each caller. The process must have no other threads."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no fork stays a zombie
    while True:
        caller = door.accept()[0]
        if os.fork() == 0:
            door.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            _take_over(caller)
        caller.close()


def _take_over(caller: socket.socket) -> NoReturn:
    """Take the caller's streams, folder and environment, and run its script."""
    streams = socket.recv_fds(caller, 1, len(_STREAMS))[1]
    for theirs, ours in zip(streams, _STREAMS, strict=True):
        os.dup2(theirs, ours)
        os.close(theirs)
    words, folder, environment = json.loads(caller.makefile("rb").readline())
    os.chdir(folder)
    # Only what differs: Ray finds the place for a process's title by the first variable's address.
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment.items() - os.environ.items())

    def end_with_the_caller() -> None:
        caller.recv(1)
        os._exit(1)

    threading.Thread(target=end_with_the_caller, daemon=True).start()
    run_script(words)


def run_script(words: list[str]) -> NoReturn:
    """Run a script as `python [-u] SCRIPT ...` or `python -c CODE ...` would."""
    sys.argv = words[1:] if words[0] in ("-u", "-c") else words
    if words[0] == "-c":
        exec(sys.argv[0], {"__name__": "__main__"})
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
    sys.exit()


def _stand_in(address: str, *words: str) -> None:
    """Hand this command to the server of forks, and wait until the fork has ended."""
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"\n"], _STREAMS)
        server.sendall(json.dumps([words, str(Path.cwd()), dict(os.environ)]).encode() + b"\n")
        server.recv(1)


if __name__ == "__main__":
    _stand_in(*sys.argv[1:])
