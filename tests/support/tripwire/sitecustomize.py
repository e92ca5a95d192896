"""Makes a process kill or freeze itself at a moment that is too short to hit from outside.

Python loads this into every process that has its folder on PYTHONPATH. `faults.Tripwire` arms it.
"""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path

FOLDER = Path(os.environ["TRIPWIRES"])
passes = 0


def reach(moment):
    global passes
    with suppress(FileNotFoundError):  # not armed, or another process was first
        wire = json.loads((FOLDER / moment).read_text())
        passes += 1
        if passes > wire["skip"]:
            passes = 0
            (FOLDER / moment).rename(FOLDER / f"tripped.{os.getpid()}")
            os.kill(os.getpid(), wire["signal"])


def before(owner, name, moment, applies=lambda *_, **__: True):
    original = getattr(owner, name)

    def wired(*arguments, **options):
        if applies(*arguments, **options):
            reach(moment)
        return original(*arguments, **options)

    setattr(owner, name, wired)


def is_of_checkpoint(handle):
    return Path(f"/proc/self/fd/{handle}").resolve().with_name("floor.csv").exists()


before(os, "fsync", "checkpoint", is_of_checkpoint)
if sys.orig_argv[2:4] == ["relayfl.launch.internals", "supernode"]:
    from flwr.supernode.fleet_http_client import FleetHttpClient

    # The reply has been announced, and this part of it is an update.
    before(FleetHttpClient, "PushObject", "reply", lambda _, part: part.ByteSize() > 10_000)
if sys.orig_argv[2:4] == ["relayfl", "node"]:
    from relay import service

    before(service, "Chunk", "send", lambda **fields: "data" in fields)
    before(service, "_read", "receive")
    if "--data" in sys.orig_argv:
        from client import device, node

        before(device, "check_in", "agree")
        before(node, "score", "score")
