"""The ServerApp. It plays the run in a folder that a launcher has prepared."""

from pathlib import Path

import torch
from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from server.carrier import Carrier
from server.device_carrier import DeviceCarrier
from server.run_folder import RunFolder
from server.scenario import load_scenario
from server.simulation_carrier import SimulationCarrier
from server.strategy import RelayStrategy

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    options = context.run_config
    try:
        serve(grid, RunFolder(str(options["folder"])), bool(options["testbed"]))
    except Exception as error:
        # The launcher reads this. It may live elsewhere than the run, whose disk may be full.
        Path(str(options["error-file"])).write_text(str(error) or type(error).__name__, "utf-8")
        raise


def serve(grid: Grid, folder: RunFolder, testbed: bool = False) -> None:
    torch.set_num_threads(1)  # the nodes have the other cores
    with folder.locked():
        scenario = load_scenario(folder.settings)
        carrier: Carrier = SimulationCarrier(scenario.settings.runtime, folder.memory)
        if testbed:
            carrier = DeviceCarrier(scenario.settings)
        if not folder.is_finished():
            RelayStrategy(folder, scenario, carrier).start(grid)
