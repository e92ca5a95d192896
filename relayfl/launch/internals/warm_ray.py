"""Import a simulation's libraries once, and have Ray start its Python processes as forks.

Otherwise every worker imports Ray, Flower and PyTorch anew, and five helpers import Ray, which is
most of a short run. This reaches into Ray.
"""

import gc
import importlib
import os
import sys
from pathlib import Path
from subprocess import list2cmdline
from typing import Any, NoReturn

from relayfl.launch.internals import forks, require

_MODULES = (
    "flwr.simulation.app",  # first: it sets a variable that Ray reads on import
    "flwr.server.superlink.fleet.vce.backend.raybackend",
    "flwr.cli.app",
    "relayfl.launch.simulation.apps",
    "server.app",
    "client.bundle",
)
_RAY_OPTIONS = {
    # An agent is no child of the raylet here, so it must watch it through its standard input.
    "RAY_enable_pipe_based_agent_to_parent_health_check": "1",
    # Flower's workers have an environment of their own, so those that Ray starts ahead go unused.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    # The raylet's first call on its own store comes too early, and by default it then waits 1 s.
    "RAY_raylet_client_connect_timeout_milliseconds": "20",
    "RAY_raylet_client_num_connect_attempts": "500",
}


def warm_up(address: Path) -> None:
    """Do the imports, and have Ray start its processes through `forks.serve` at `address`.

    Nothing here may start a thread or touch a GPU.
    """
    # A worker reads these on importing Ray, which is now: no job yet, and whom not to outlive.
    as_a_worker = {"RAY_JOB_ID": "ffffffff", "RAY_RAYLET_PID": str(os.getpid())}
    os.environ.update(_RAY_OPTIONS | as_a_worker)
    gc.disable()  # imports make little garbage, and looking for it is slow
    for module in _MODULES:
        importlib.import_module(module)
    gc.freeze()  # a collection in a fork would copy every page that holds a module
    gc.enable()
    for name in as_a_worker:
        del os.environ[name]
    _send_ray_to(forks.interpreter(address))


def _send_ray_to(interpreter: list[str]) -> None:
    """Patch Ray so that it starts its Python processes with this interpreter."""
    from ray._private import node, ray_constants, services
    from ray._private.runtime_env.context import RuntimeEnvContext

    require(services, "start_ray_process")
    require(ray_constants, "PROCESS_TYPE_LOG_MONITOR")
    require(node, "Node")
    start = services.start_ray_process
    old, new = (f"_command={list2cmdline(each)} " for each in ([sys.executable], interpreter))

    def start_with_forks(command: list[str], process_type: str, **options: Any) -> Any:
        if process_type == ray_constants.PROCESS_TYPE_LOG_MONITOR:
            command = [*interpreter, *command[1:]]
        # The raylet is told the commands of its workers and agents.
        return start([word.replace(old, new) for word in command], process_type, **options)

    def become_worker(context: RuntimeEnvContext, words: list[str], _: object) -> NoReturn:
        os.environ.update(context.env_vars)
        forks.run_script(words)

    def leave_out(*_: object, **__: object) -> None:
        """Do nothing, as one machine needs no autoscaler, and the dashboard is off."""

    for owner, name, ours in (
        (services, "start_ray_process", start_with_forks),
        (RuntimeEnvContext, "exec_worker", become_worker),
        (node.Node, "start_monitor", leave_out),
        (node.Node, "start_api_server", leave_out),
    ):
        require(owner, name)
        setattr(owner, name, ours)
