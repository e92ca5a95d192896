"""The ServerApp that plays a whole search, so that Flower and its workers start only once."""

import json
import time
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from common.blas import one_blas_thread
from common.learning.task import TASKS
from common.state.manifest import manifest_from_json
from relayfl.tune.handover import Assignment, Reporter, progress_file
from relayfl.tune.journal import Journal
from relayfl.tune.runner import Runner
from relayfl.tune.search import Search
from relayfl.tune.space import Space
from server.app import errors_written_to, path_in

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    with errors_written_to(path_in(context.run_config["error-file"])):
        play(grid, path_in(context.run_config["assignment-file"]))


@one_blas_thread()
def play(grid: Grid, assignment_file: Path) -> None:
    given = Assignment(**json.loads(assignment_file.read_bytes()))
    start, folder = manifest_from_json(given.settings_json).settings, Path(given.folder)
    journal = Journal.read(folder)
    elapsed_s = journal.elapsed_s + time.time() - given.launched_s
    reporter = Reporter(progress_file(assignment_file), elapsed_s)
    Search(
        space=Space(start, given.values),
        metric=TASKS[given.task].headline,
        budget_s=given.budget_s,
        folder=folder,
        journal=journal,
        runner=Runner(grid, start, assignment_file.parent, reporter.tell),
        reporter=reporter,
    ).run()
    reporter.tell(is_last=True)
