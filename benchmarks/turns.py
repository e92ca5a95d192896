"""Give jobs the machine in short turns, so that a drift in its speed hits them all alike."""

import multiprocessing
import signal
import sys
import time
from contextlib import suppress

import numpy as np
import psutil


class Job:
    """A function in a process of its own. It stands still, descendants too, between turns."""

    def __init__(self, function, turn_s):
        self._process = multiprocessing.get_context("fork").Process(target=function)
        self._turn_s, self._turns, self._stopped = turn_s, [], []

    def own_time_s(self, moment_s):
        """How long the job had run by `moment_s`, a `time.time()`."""
        return sum(min(end, moment_s) - start for start, end in self._turns if start < moment_s)

    def take_turn(self):
        """Returns whether the job has more to do."""
        started_s = time.time()
        self.release()
        if not self._turns:
            self._process.start()
        self._process.join(self._turn_s)
        if self._process.is_alive():
            root = psutil.Process(self._process.pid)
            self._stopped = [root, *root.children(recursive=True)]
            for process in self._stopped:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
        self._turns.append((started_s, time.time()))
        if self._process.exitcode:
            sys.exit("a job failed")
        return bool(self._stopped)

    def release(self):
        while self._stopped:
            with suppress(psutil.NoSuchProcess):
                self._stopped.pop().resume()

    def stop(self):
        self.release()
        if self._process.is_alive():
            for process in psutil.Process(self._process.pid).children():
                with suppress(psutil.NoSuchProcess):
                    process.terminate()


def run_in_turns(jobs):
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # or a job would stay frozen
    try:
        while jobs:
            jobs = [job for job in jobs if job.take_turn()]
    finally:
        for job in jobs:
            job.stop()


def round_ends_s(folder):
    """When each round of a run was recorded, as `time.time()`."""
    ends_s = np.cumsum([row["wall_s"] for row in folder.rows("rounds")])
    return ends_s + (folder.path / "model.pt").stat().st_mtime - ends_s[-1]
