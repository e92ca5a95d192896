"""Run a command, and end all its descendants when it exits or our standard input closes.

Flower detaches its helpers, so a signal to a process group misses them. And standard input
closes however the launcher dies, `kill -9` included.
"""

import ctypes
import fcntl
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import psutil

_PR_SET_CHILD_SUBREAPER = 36


def run_and_reap(command: list[str]) -> int:
    """Run the command, and return 1 if it failed by itself."""
    if sys.platform == "linux":  # orphans become our children instead of init's
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with suppress(OSError):  # so that no sweep takes the scratch folder while we work in it
        fcntl.flock(os.open(".", os.O_RDONLY), fcntl.LOCK_SH | fcntl.LOCK_NB)
    stop = threading.Event()

    def stop_at_end_of_input() -> None:
        with open(0, "rb", buffering=0) as pipe:
            pipe.read()
        stop.set()

    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    threading.Thread(target=stop_at_end_of_input, daemon=True).start()
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    me = psutil.Process()
    seen: list[psutil.Process] = []
    while child.poll() is None and not stop.wait(0.1):
        if sys.platform != "linux":
            seen = me.children(recursive=True)
    for _ in range(20):  # a process may fork as it is killed
        if not (left := [p for p in {*me.children(recursive=True), *seen} if p.is_running()]):
            break
        for process in left:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(left, timeout=0.5)
    return 1 if child.returncode else 0


if __name__ == "__main__":
    sys.exit(run_and_reap(sys.argv[1:]))
