"""Start Flower's simulation runtime once, and have its ServerApp play one run after another."""

import atexit
import os
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from common.errors import RunError
from common.files import write_atomically
from common.settings import Settings
from relayfl.config.identity import code_files
from relayfl.launch.flower import Play, Programs, SuperLink, connect, follow, submit
from relayfl.launch.internals import forks
from relayfl.launch.internals.flower_cli import FLWR_SCRIPT
from relayfl.launch.processes import Processes
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.simulation.workers import federation_flags, ray_environment
from server.records.folder import RunFolder

if TYPE_CHECKING:
    from flwr.serverapp import Grid

HOME_VARIABLE = "RELAYFL_SIMULATOR_HOME"
"""This variable names the private folder through which calls and their results pass.

They are pickled. So the folder is inherited, and no run folder or message can name it.
"""
CALL_FILE, RESULT_FILE = "call.pickle", "result.pickle"
JOB_FILE = "job"
"""This file holds the current job's random id, a space, and the path of its log."""
_RUNTIME_LOG = "runtime.log"
_APPS = "relayfl.launch.simulation.apps"


class Simulator:
    """This is Flower's simulation runtime, whose ServerApp calls the functions that it is sent.

    `parallel_jobs` is the number of simulators that share this machine. With `stays_up`, the
    runtime serves the next job too, unless that job has another environment, other code of the
    user's, or other workers.
    """

    def __init__(self, parallel_jobs: int = 1, stays_up: bool = False) -> None:
        self._parallel_jobs, self._stays_up = parallel_jobs, stays_up
        self._stack = ExitStack()
        self._programs: Programs = []
        """These programs are up and free for a job. The list is empty after a failure."""
        self._environment: dict[str, str] = {}
        self._code: set[str] = set()
        self._flags: list[str] = []
        self._most_candidates = 0

    @contextmanager
    def job(self, settings: Settings) -> Iterator[Play]:
        """Begin to start Flower, so that the caller can check its input meanwhile.

        It gives the function that plays a run. A run that fails may have broken a worker, and
        others may be waiting for a cluster. In both cases Flower is stopped after the job.
        """
        address = settings.runtime.ray_address
        is_up = self._programs and all(program.poll() is None for program in self._programs)
        # An earlier job's code may have changed a library, as `torch.set_default_dtype` does.
        earlier_code, self._code = self._code, set(code_files(settings))
        is_clean = earlier_code <= self._code and self._environment == dict(os.environ)
        try:
            if address or not (is_up and is_clean):
                self._restart(address)
            yield self._play
        finally:
            self._environment = dict(os.environ)  # some libraries add to it as they are imported
            if address or not (self._stays_up and self._programs):
                self.stop()

    def stop(self) -> None:
        """End all of Flower's processes, and delete their scratch folder."""
        atexit.unregister(self.stop)
        self._programs, self._flags = [], []
        self._stack.close()

    def _restart(self, address: str | None) -> None:
        self.stop()
        self._home = home = Path(self._stack.enter_context(scratch_folder()))
        atexit.register(self.stop)
        extra = ray_environment(home, address) | {HOME_VARIABLE: str(home)}
        self._processes = self._stack.enter_context(Processes(home, home / _RUNTIME_LOG, extra))
        if address:
            self._processes.reach_directly(address)
        flags = ["--insecure", "--simulation", "--forks-at", home / "forks"]
        self._superlink = SuperLink(self._processes, flags)
        self._programs = [self._superlink.process]

    def connect(self, settings: Settings, log: Path) -> None:
        """Get the workers that the job needs. Flower's output goes to `log` from now on."""
        self._settings, self._log = settings, log
        log.touch()
        # A spare worker changes no result, so a smaller job takes the workers of a larger one.
        self._most_candidates = max(self._most_candidates, settings.network.drawn)
        flags = federation_flags(settings, self._most_candidates, self._parallel_jobs)
        if self._flags and flags != self._flags:
            self._restart(settings.runtime.ray_address)
        (self._home / JOB_FILE).write_bytes(os.fsencode(f"{secrets.token_hex(8)} {log.absolute()}"))
        if self._flags:
            os.truncate(self._home / _RUNTIME_LOG, 0)  # what it holds is about earlier jobs
            return
        try:
            connect(self._processes, self._superlink.wait(settings.runtime.start_timeout_s))
        except RunError:
            self._programs = []
            raise self._failure("Flower's SuperLink did not start") from None
        flwr = [*forks.interpreter(self._home / "forks"), "-c", FLWR_SCRIPT]
        # A cluster's workers serve one job, and do not see our folder.
        client = "client.app:app" if settings.runtime.ray_address else f"{_APPS}:client"
        run = submit(self._processes, f"{_APPS}:server", client, {}, flags, flwr)
        self._programs, self._flags = [self._superlink.process, run], flags

    def call(
        self, function: Callable[["Grid"], Any], folder: RunFolder, poll: Callable[[], object]
    ) -> Any:
        """Return `function(grid)`, computed in the ServerApp. Whatever fails raises RunError.

        The function plays a run in `folder`, and `poll` is called all the while. Once that returns
        true, the result is not awaited; only a simulator that does not stay up may do so.
        """
        file = self._home / RESULT_FILE
        programs, self._programs = self._programs, []
        write_atomically(self._home / CALL_FILE, pickle.dumps(function))
        reason = follow(programs, self._settings, folder, file, poll)
        if reason:
            raise self._failure(reason)
        result = pickle.loads(file.read_bytes()) if file.exists() else None
        file.unlink(missing_ok=True)
        if isinstance(result, RunError):
            raise RunError(f"{result}\nThe log is {self._log}.")
        self._programs = programs
        return result

    def _failure(self, reason: str) -> RunError:
        """Return the error for a runtime that broke, and add what its programs said to the log."""
        with suppress(OSError), self._log.open("ab") as log:  # the disk may be full
            log.write((self._home / _RUNTIME_LOG).read_bytes())
        return RunError(f"{reason}\nThe log is {self._log}.")

    def _play(self, folder: RunFolder, has_finished: Callable[[], bool]) -> None:
        self.connect(folder.settings, folder.path / "flower.log")
        # When the target is reached, one more round is in training. Only a next job must wait.
        play = partial(_serve, folder.path)
        self.call(play, folder, lambda: has_finished() and not self._stays_up)


@cache
def shared_simulator(parallel_jobs: int, stays_up: bool) -> Simulator:
    """Return the one simulator for all the jobs that a command plays in this process."""
    return Simulator(parallel_jobs, stays_up)


def _serve(path: Path, grid: "Grid") -> None:
    from server.app import serve  # only the ServerApp needs Flower's Python

    serve(grid, RunFolder(path))
