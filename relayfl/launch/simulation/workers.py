"""Choose a simulation's workers, on this machine or on a Ray cluster."""

import json
import math
import secrets
import sys
from pathlib import Path

from common.errors import InputError
from common.settings import Settings
from relayfl.launch.processes import Processes, cores, listens
from relayfl.launch.scratch import scratch_folder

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
    """Return the variables that make Ray join a cluster, or else start privately in `home`."""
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
    """Raise InputError if the settings name a Ray cluster that cannot play the run."""
    address = settings.runtime.ray_address
    if address and not listens(address):
        raise InputError(f"runtime.ray_address={address}: no Ray head listens at this host:port")
    if address and settings.train.device == "cuda" and not cluster_size(settings)[1]:
        raise InputError(f"train.device=cuda: the Ray cluster at {address} has no GPU")


def cluster_size(settings: Settings) -> tuple[int, int]:
    """Return the cluster's CPUs and GPUs. Another process asks, as Ray takes over its caller."""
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
    """Return how many cores and GPUs this run is to use."""
    import torch

    if settings.runtime.ray_address:
        cpus, gpus = cluster_size(settings)
    else:
        cpus = cores() // parallel_jobs
        gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return max(1, cpus), 0 if settings.train.device == "cpu" else gpus


def federation_flags(settings: Settings, candidates: int, parallel_jobs: int) -> list[str]:
    """Return the flags of `flwr run` that give workers for rounds of so many candidates."""
    cpus, gpus = _hardware(settings, parallel_jobs)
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
