"""Define the Flower apps of a `Simulator`.

They outlive a job, and begin each with nothing cached.
"""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from client.app import app as node_app
from common.blas import one_blas_thread
from common.errors import RunError
from common.files import utf8, write_atomically
from common.user_code.modules import undone_afterwards
from relayfl.launch.simulation.simulator import CALL_FILE, HOME_VARIABLE, JOB_FILE, RESULT_FILE

_POLL_S = 0.02
_current_job = ExitStack()

server = ServerApp()
client = ClientApp()


@server.main()
@one_blas_thread()
def main(grid: Grid, context: Context) -> None:
    """Call each function that the launcher sends, until the launcher ends this process."""
    home = Path(os.environ[HOME_VARIABLE])
    while True:
        if (home / CALL_FILE).exists():
            _enter_job((home / JOB_FILE).read_bytes())
            function = pickle.loads((home / CALL_FILE).read_bytes())
            (home / CALL_FILE).unlink()
            write_atomically(home / RESULT_FILE, pickle.dumps(_result_of(function, grid)))
        time.sleep(_POLL_S)


@client.train()
def train(message: Message, context: Context) -> Message:
    """Pass the message to the usual ClientApp, once this worker has left the job before."""
    _enter_job(Path(os.environ[HOME_VARIABLE], JOB_FILE).read_bytes())
    return node_app(message, context)


@lru_cache(maxsize=1)
def _enter_job(job: bytes) -> None:
    """Forget the last job, and write to this one's log. For the same job, this does nothing."""
    _current_job.close()
    _current_job.enter_context(undone_afterwards())
    # Straight to the file: through Flower, a line would often arrive during the next job.
    with Path(os.fsdecode(job.partition(b" ")[2])).open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())


def _result_of(function: Callable[[Grid], object], grid: Grid) -> object:
    """Return what the function returns, or a RunError with the message of what it raises."""
    try:
        return function(grid)
    except Exception as error:
        with suppress(OSError):  # the error may be that the log's disk is full
            traceback.print_exc()
        return RunError(utf8(str(error) or type(error).__name__).decode())
