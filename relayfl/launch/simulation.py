"""Play a run on Flower's simulation runtime."""

import math
from pathlib import Path

from common.errors import InputError
from common.settings import Settings
from relayfl.launch.flower import connect, play, start_superlink
from relayfl.launch.processes import Processes, cores, listens, scratch_folder
from server.run_folder import RunFolder

# A simulated SuperNode takes one message every 0.1 s. This many keep a worker fed.
_SUPERNODES_PER_WORKER = 4
_CLUSTER_SUPERNODES = 64


def ray_environment(home: Path, address: str | None) -> dict[str, str]:
    if address:
        return {"RAY_ADDRESS": address}
    return {
        "RAY_ADDRESS": "local",
        "RAY_TMPDIR": str(home),
        # Despite its name, this is what keeps Ray on loopback on Linux too.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def check_cluster(settings: Settings) -> None:
    address = settings.runtime.ray_address
    if address and not listens(address):
        raise InputError(f"runtime.ray_address={address}: no Ray head listens at this host:port")


def federation_flags(settings: Settings, parallel_jobs: int = 1) -> list[str]:
    from common.learning.model import choose_device

    candidates = settings.network.drawn
    workers = min(settings.runtime.workers or max(1, cores() // parallel_jobs), candidates)
    config: dict[str, float] = {"client-resources-num-cpus": 1}
    if settings.runtime.ray_address:  # every CPU of the cluster gets a worker
        config["num-supernodes"] = min(candidates, _CLUSTER_SUPERNODES)
        config["client-resources-num-gpus"] = float(settings.train.device == "cuda")
    else:
        config["num-supernodes"] = workers * _SUPERNODES_PER_WORKER
        config["init-args-num-cpus"] = workers
        if choose_device(settings).type == "cuda":
            config["client-resources-num-gpus"] = math.floor(1e4 / workers) / 1e4
    return ["--federation-config", " ".join(f"{key}={value}" for key, value in config.items())]


def simulate(folder: RunFolder, parallel_jobs: int = 1) -> None:
    settings = folder.settings
    with scratch_folder() as scratch:
        home = Path(scratch)
        ray = ray_environment(home, settings.runtime.ray_address)
        with Processes(home, folder.path / "flower.log", ray) as processes:
            if settings.runtime.ray_address:
                processes.reach_directly(settings.runtime.ray_address)
            flags = ["--insecure", "--simulation"]
            superlink, address = start_superlink(processes, flags, settings.runtime.start_timeout_s)
            connect(processes, address)
            flags = federation_flags(settings, parallel_jobs)
            play(processes, folder, home / "error.txt", superlink, flags)
