"""Play a run on Flower's simulation runtime."""

import json
import math
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common.errors import InputError
from common.settings import Settings
from relayfl.launch.flower import SuperLink, connect, play
from relayfl.launch.internals import forks
from relayfl.launch.internals.flower_cli import FLWR_SCRIPT
from relayfl.launch.processes import Processes, cores, listens
from relayfl.launch.scratch import scratch_folder
from server.records.folder import RunFolder

# A simulated SuperNode takes one message every 0.1 s. This many keep a worker fed.
_SUPERNODES_PER_WORKER = 4
_CLUSTER_SUPERNODES = 64
# Each worker on a GPU holds a CUDA context, and Ray's shares of a GPU limit no memory.
_WORKERS_PER_GPU = 4
_RAY_SHARES_PER_GPU = 10_000
_ASK_CLUSTER = """
import json, pathlib, ray
ray.init()
pathlib.Path("cluster.json").write_text(json.dumps(ray.cluster_resources()))
"""


def ray_environment(home: Path, address: str | None) -> dict[str, str]:
    if address:
        return {"RAY_ADDRESS": address}
    return {
        "RAY_ADDRESS": "local",
        "RAY_TMPDIR": str(home),
        # Despite its name, this is what keeps Ray on loopback on Linux too.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # Whoever Ray admits can run code as this user.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


def check_cluster(settings: Settings) -> None:
    address = settings.runtime.ray_address
    if address and not listens(address):
        raise InputError(f"runtime.ray_address={address}: no Ray head listens at this host:port")
    if address and settings.train.device == "cuda" and not cluster_size(settings)[1]:
        raise InputError(f"train.device=cuda: the Ray cluster at {address} has no GPU")


def cluster_size(settings: Settings) -> tuple[int, int]:
    """Its CPUs and its GPUs. Another process asks, since Ray takes over the one that joins it."""
    address = str(settings.runtime.ray_address)
    with scratch_folder() as scratch:
        home = Path(scratch)
        with Processes(home, home / "log", ray_environment(home, address)) as processes:
            processes.reach_directly(address)
            processes.run([sys.executable, "-c", _ASK_CLUSTER], settings.runtime.start_timeout_s)
        if not (home / "cluster.json").exists():
            said = (home / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"runtime.ray_address={address}: cannot join that cluster. {said}")
        resources = json.loads((home / "cluster.json").read_text())
    return int(resources.get("CPU", 0)), int(resources.get("GPU", 0))


def _hardware(settings: Settings, parallel_jobs: int) -> tuple[int, int]:
    """The cores and the GPUs that this run is to use."""
    import torch

    if settings.runtime.ray_address:
        cpus, gpus = cluster_size(settings)
    else:
        cpus = cores() // parallel_jobs
        gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return max(1, cpus), 0 if settings.train.device == "cpu" else gpus


def federation_flags(settings: Settings, parallel_jobs: int = 1) -> list[str]:
    candidates = settings.network.drawn
    (cpus, gpus) = _hardware(settings, parallel_jobs)
    workers = min(cpus, candidates)
    if workers > gpus > 0:  # as many on each, or Ray would fill some GPUs and leave others idle
        workers = gpus * min(workers // gpus, max(1, _WORKERS_PER_GPU // parallel_jobs))
    workers = min(settings.runtime.workers or workers, candidates)
    config: dict[str, float] = {"client-resources-num-cpus": 1}
    if gpus:
        # Just under an equal share: Flower rounds it to float32, and then counts how many fit.
        shares = _RAY_SHARES_PER_GPU // math.ceil(workers / gpus) - 1
        config["client-resources-num-gpus"] = shares / _RAY_SHARES_PER_GPU
    if settings.runtime.ray_address:  # Flower starts as many workers as fit
        config["num-supernodes"] = min(candidates, _CLUSTER_SUPERNODES)
    else:
        config["num-supernodes"] = workers * _SUPERNODES_PER_WORKER
        config |= {"init-args-num-cpus": workers, "init-args-num-gpus": gpus}
    return ["--federation-config", " ".join(f"{key}={value}" for key, value in config.items())]


class Simulator:
    """A SuperLink with Flower's simulation runtime. It starts up while the input is checked."""

    def __init__(self, processes: Processes, parallel_jobs: int) -> None:
        self.processes, self._parallel_jobs = processes, parallel_jobs
        socket = processes.home / "forks"
        self.superlink = SuperLink(processes, ["--insecure", "--simulation", "--forks-at", socket])
        self.flwr = [*forks.interpreter(socket), "-c", FLWR_SCRIPT]
        self.error_file = processes.home / "error.txt"

    def connect(self, settings: Settings, log: Path) -> list[str]:
        """Wait for it. Returns the flags for `flwr run`."""
        self.processes.log_to(log)
        flags = federation_flags(settings, self._parallel_jobs)
        connect(self.processes, self.superlink.wait(settings.runtime.start_timeout_s))
        return flags

    def __call__(self, folder: RunFolder) -> None:
        """Play a run."""
        flags = self.connect(folder.settings, folder.path / "flower.log")
        play(self.processes, folder, self.error_file, self.superlink.process, flags, flwr=self.flwr)


@contextmanager
def simulation(settings: Settings, parallel_jobs: int = 1) -> Iterator[Simulator]:
    with scratch_folder() as scratch:
        home, address = Path(scratch), settings.runtime.ray_address
        with Processes(home, home / "superlink.log", ray_environment(home, address)) as processes:
            if address:
                processes.reach_directly(address)
            yield Simulator(processes, parallel_jobs)
