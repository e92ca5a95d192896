"""The launchers' own work: keys, scratch folders, processes and GPUs."""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
import ray
import torch
from faults import family_of, is_alive
from flwr.proto.federation_config_pb2 import SimulationConfig
from flwr.simulation.ray_transport.ray_actor import pool_size_from_resources
from helpers import configured

from common.errors import InputError, RunError
from common.protocol.credentials import SECRET
from relayfl.launch import runs
from relayfl.launch.internals import forks
from relayfl.launch.keys import make_keys
from relayfl.launch.processes import Processes, wait_until
from relayfl.launch.roles import run_superlink
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.simulation import workers as simulation
from relayfl.launch.testbed import Remote, check_testbed


def files_in(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.is_file()}


@pytest.mark.parametrize("nodes", [3, None])
def test_keys_from_before_the_secret_gain_it_and_lose_nothing(nodes, tmp_path):
    make_keys(tmp_path, 3, ["edge.example"])
    assert {path.parent.name for path in tmp_path.rglob(SECRET)} == {"job", "superlink"}
    for path in list(tmp_path.rglob(SECRET)):
        path.unlink()
    shutil.rmtree(tmp_path / "sn-1")  # it went to its machine
    with pytest.raises(InputError, match=r"has no job\.secret: run `relayfl keys"):
        check_testbed(configured(network__nodes=3), Remote("127.0.0.1:1", tmp_path / "job"))
    with pytest.raises(InputError, match=r"has no job\.secret: run `relayfl keys"):
        run_superlink(tmp_path / "superlink", "127.0.0.1:0", None)

    before = files_in(tmp_path)
    assert not make_keys(tmp_path, nodes)
    secret = (tmp_path / "job" / SECRET).read_bytes()
    after = before | {f"job/{SECRET}": secret, f"superlink/{SECRET}": secret}
    assert files_in(tmp_path) == after and (tmp_path / "job" / SECRET).stat().st_mode & 0o77 == 0
    (tmp_path / "job" / SECRET).unlink()
    assert not make_keys(tmp_path, nodes) and files_in(tmp_path) == after
    assert make_keys(tmp_path, 4) and (tmp_path / "job" / SECRET).read_bytes() != secret


@pytest.fixture
def temp(monkeypatch):
    """A temporary directory that no other test sweeps."""
    with scratch_folder() as folder:
        monkeypatch.setattr(tempfile, "tempdir", folder)
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)


def sweep():
    with scratch_folder() as folder:
        assert Path(folder).stat().st_mode & 0o777 == 0o700


def test_the_sweep_takes_only_our_own_dead_scratch_folders(temp, monkeypatch):
    script = "from relayfl.launch.scratch import *\nwith scratch_folder() as f: print(f); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-uc", script], **pipes) as owner:
        folder = Path(owner.stdout.readline().strip())
        sweep()
        assert folder.parent == temp and folder.exists()
        with Processes(folder, None) as processes:
            processes.start(["sh", "-c", "touch started; sleep 600"])
            assert wait_until((folder / "started").exists, 60)
            owner.kill()
            owner.wait()
            sweep()
            assert folder.exists()  # its processes still run

    (temp / "rfl-unmarked").mkdir()
    shutil.copytree(folder, temp / "precious")
    (temp / "rfl-link").symlink_to(temp / "precious")
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
        sweep()
    assert folder.exists()
    sweep()
    assert {path.name for path in temp.glob("rfl-*")} == {"rfl-unmarked", "rfl-link"}
    assert (temp / "precious/started").exists()


def test_a_killed_reaper_leaves_no_process(tmp_path):
    with Processes(tmp_path, None) as processes:
        reaper = processes.start(["sh", "-c", "sleep 600 & sleep 600"])
        assert wait_until(lambda: len(family_of(reaper.pid)) >= 3, 60)
        family = family_of(reaper.pid)
        reaper.kill()
    assert wait_until(lambda: not any(map(is_alive, family)), 30)


def test_a_fork_takes_over_its_callers_streams_and_lives_as_long(tmp_path):
    address, here = tmp_path / "s", tmp_path / "here"
    script = "import sys; from pathlib import Path; from relayfl.launch.internals.forks import *; "
    script += "import colorsys; serve(listen(Path('s')))"
    told = "import os, sys; print('colorsys' in sys.modules, os.getcwd(), os.environ['A'], input())"
    here.mkdir()
    with Processes(tmp_path, None) as processes:
        server = processes.start([sys.executable, "-c", script])
        assert wait_until(address.exists, 60)
        python = [*forks.interpreter(Path("../s")), "-c"]
        options = {"cwd": here, "env": {"A": "a"}, "text": True, "stdout": subprocess.PIPE}
        said = subprocess.run([*python, told], input="b", timeout=60, **options).stdout
        assert said == f"True {here} a b\n"

        sleeper = "import os, time; print(os.getpid()); time.sleep(600)"
        with subprocess.Popen([*python, sleeper], **options) as caller:
            fork = psutil.Process(int(caller.stdout.readline()))
            assert fork in family_of(server.pid)
            caller.kill()
        assert wait_until(lambda: not is_alive(fork), 30)


def test_bad_input_stops_the_flower_that_was_starting(temp, monkeypatch):
    def refuse(settings):
        started.extend(set(psutil.Process().children()) - before)
        raise InputError("no")

    before, started = set(psutil.Process().children()), []
    monkeypatch.setattr(runs, "load_scenario", refuse)
    with pytest.raises(InputError, match=r"^no$"):
        runs.start_run(configured(), temp / "run", "simulation")
    assert started and not any(map(is_alive, started))
    assert not list(temp.glob("r*"))  # neither the run's folder nor a scratch folder


def workers_by_gpu(settings, cpus, gpus, monkeypatch, jobs=1):
    """What Flower's own count makes of our flags, if Ray fills one GPU after the other."""
    monkeypatch.setattr(simulation, "cores", lambda: cpus)
    monkeypatch.setattr(simulation, "cluster_size", lambda _: (cpus, gpus))
    here = 0 if settings.runtime.ray_address else gpus
    monkeypatch.setattr(torch.cuda, "is_available", lambda: here > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: here)
    flags = simulation.federation_flags(settings, settings.network.drawn, jobs)
    pairs = (word.split("=") for word in flags[1].split())
    config = SimulationConfig(
        **{key.replace("-", "_"): (float if "." in v else int)(v) for key, v in pairs}
    )
    machine = {"CPU": config.init_args_num_cpus or cpus, "GPU": config.init_args_num_gpus or gpus}
    monkeypatch.setattr(ray, "nodes", lambda: [{"Resources": machine}])
    share = config.client_resources_num_gpus
    workers = pool_size_from_resources({"num_cpus": 1, "num_gpus": share})
    if not share:
        return workers
    each = math.floor(1 / share)
    return [min(each, max(0, workers - gpu * each)) for gpu in range(gpus)]


@pytest.mark.parametrize(
    ("cpus", "gpus", "changes", "expected"),
    [
        (64, 1, {}, [4]),
        (64, 8, {}, [4] * 8),
        (6, 4, {}, [1] * 4),
        (2, 4, {}, [1, 1, 0, 0]),
        (64, 0, {}, 50),
        (64, 2, {"train__device": "cpu"}, 50),
        *((64, 1, {"runtime__workers": count}, [count]) for count in (1, 5, 10, 20, 40)),
        (64, 2, {"runtime__ray_address": "head:1"}, [4, 4]),
        (64, 2, {"runtime__ray_address": "head:1", "runtime__workers": 2}, [1, 1]),
        (64, 2, {"runtime__ray_address": "head:1", "train__device": "cuda"}, [4, 4]),
        (64, 2, {"runtime__ray_address": "head:1", "train__device": "cpu"}, 64),
    ],
)
def test_every_gpu_gets_a_few_workers(cpus, gpus, changes, expected, monkeypatch):
    assert workers_by_gpu(configured(**changes), cpus, gpus, monkeypatch) == expected


def test_on_a_cluster_only_the_workers_need_a_gpu(play, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match="finds no GPU"):
        play("train.device=cuda")
    with pytest.raises(RunError, match="no GPU on this worker"):
        play("train.device=cuda", "runtime.ray_address=head:1")


def test_parallel_jobs_share_a_gpus_workers(monkeypatch):
    assert workers_by_gpu(configured(), 64, 2, monkeypatch, jobs=2) == [2, 2]
