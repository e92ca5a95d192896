"""Define the ServerApp, which plays the run in a folder that a launcher has prepared.

Before a run with `data.on_nodes`, the launcher has it ask the nodes about their data.
"""

import os
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote_to_bytes

import torch
from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from common.blas import one_blas_thread
from common.files import Row, utf8, write_atomically
from common.protocol.messages import pack
from common.state.manifest import manifest_from_json
from server.records.folder import RunFolder
from server.strategy import RelayStrategy
from server.transports.registry import NodeRegistry
from server.transports.simulation import SimulationTransport
from server.transports.testbed import TestbedTransport
from server.transports.transport import Transport

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    options = context.run_config
    try:
        if "answers-file" in options:
            registry = NodeRegistry(manifest_from_json(str(options["settings"])), grid)
            found = registry.gather(int(options["count"]))
            answers = b"\n".join(pack(presence)[0] for presence in found)
            write_atomically(_path_in(options["answers-file"]), answers)
        else:
            serve(grid, RunFolder(_path_in(options["folder"])), bool(options["testbed"]))
    except Exception as error:
        # The launcher reads this file. It may be outside the run's folder, whose disk may be full.
        _path_in(options["error-file"]).write_bytes(utf8(str(error) or type(error).__name__))
        raise


def _path_in(option: object) -> Path:
    text = str(option)
    is_uri = text.startswith("file://")
    return Path(os.fsdecode(unquote_to_bytes(text.removeprefix("file://"))) if is_uri else text)


def serve(
    grid: Grid,
    folder: RunFolder,
    testbed: bool = False,
    is_last: Callable[[Row], bool] | None = None,
) -> None:
    """Play the rounds that the run in `folder` still lacks.

    `is_last` may end the run in place of the folder's own rule. It is asked once for each new row
    of rounds.csv, in order, and from another thread.
    """
    torch.set_num_threads(1)  # the nodes have the other cores
    with folder.locked(), one_blas_thread():
        scenario = folder.scenario()
        transport: Transport = SimulationTransport(scenario.manifest, grid, folder.memory)
        if testbed:
            transport = TestbedTransport(scenario.manifest, grid)
        if not folder.is_finished():
            RelayStrategy(folder, scenario, transport, is_last).start(grid)
