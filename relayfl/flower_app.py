"""Define the ServerApp behind `flwr run .`, where no launcher has prepared a folder."""

import shlex

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from common.blas import one_blas_thread
from relayfl.config.compose import compose_settings, run_path
from relayfl.launch.prepare import prepare
from relayfl.report.page import write_run_report
from relayfl.terminal.summary import describe
from server.app import serve
from server.round.scenario import load_scenario

app = ServerApp()


@app.main()
@one_blas_thread()
def main(grid: Grid, context: Context) -> None:
    settings = compose_settings(shlex.split(str(context.run_config["overrides"])))
    folder = prepare(load_scenario(settings), run_path(settings), "simulation")
    print(f"Run folder: {folder.path}")
    serve(grid, folder)
    write_run_report(folder)
    print(describe(folder))
