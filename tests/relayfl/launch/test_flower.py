"""The commands as users run them, on Flower's real runtimes."""

import ipaddress
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import grpc
import httpx
import psutil
import pytest
from faults import Plant, family_of, is_alive, signal_all
from harness import events, statuses
from helpers import COMMAND, ROOT, cli, configured, relayfl
from runtime import assert_same

from common.errors import InputError
from relayfl.launch.processes import Processes, free_port, listens, wait_until
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.simulation.workers import check_cluster, ray_environment
from server.records.folder import RunFolder

pytestmark = pytest.mark.flower
BIN = Path(sys.executable).parent


@contextmanager
def interrupted(how, *words, cwd):
    """Start a run, yield its processes after round 1, signal it, and see that none is left."""
    command = [COMMAND, *words, "out=run"]
    with subprocess.Popen(command, cwd=cwd, stderr=subprocess.PIPE, start_new_session=True) as job:
        try:
            folder = RunFolder(cwd / "run")
            wait_until(lambda: folder.last_round() or job.poll() is not None, 400, 0.02)
            assert job.poll() is None, job.stderr.read()
            family = psutil.Process(job.pid).children(recursive=True)
            yield family
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, how)
        assert b"Traceback" not in job.communicate(timeout=60)[1]
    assert job.returncode == (130 if how == signal.SIGINT else -how)
    assert len(family) > 5 and wait_until(lambda: not any(map(is_alive, family)), 30)
    assert not folder.is_finished()


def listeners(family, program=""):
    found = set()
    for process in family:
        with suppress(psutil.Error):
            if program in " ".join(process.cmdline()[:4]):
                found |= {c.laddr for c in process.net_connections() if c.status == "LISTEN"}
    return found


def superlinks_port(family):
    """The simulation is a fork of the SuperLink, and has one of Ray's ports too."""
    return {found for found in listeners(family, "internals superlink") if found.ip == "127.0.0.1"}


def assert_closed_to_other_users(family, flower_ports, count):
    assert len(listeners(family)) > 2
    for address in (ipaddress.ip_address(found.ip) for found in listeners(family)):
        assert (getattr(address, "ipv4_mapped", None) or address).is_loopback
    assert len(flower_ports) == count
    for _, port in flower_ports:
        answer = httpx.post(f"http://127.0.0.1:{port}/v1/runtime/acquire-task", trust_env=False)
        assert answer.status_code == 401
    for process in family:  # any user can read a command line
        with suppress(psutil.Error):
            assert not re.search(r"--token|[0-9a-f]{64}", " ".join(process.cmdline()))


def assert_ray_needs_its_token(family):
    (gcs,) = (process for process in family if is_alive(process) and process.name() == "gcs_server")
    ((_, port),) = listeners([gcs])
    with grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.unary_unary("/ray.rpc.NodeInfoGcsService/GetClusterId")
        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            call(b"", timeout=60)
        token = gcs.environ()["RAY_AUTH_TOKEN"]
        assert call(b"", timeout=60, metadata=[("authorization", f"Bearer {token}")])


def assert_workers_are_forks(family):
    """Ray would start them the slow way, without a word, if our changes to it missed."""
    parents = [p.parent() for p in family if is_alive(p) and "ray::ClientApp" in p.cmdline()[0]]
    assert parents and all("superlink" in each.cmdline() for each in parents)


@pytest.mark.long
def test_the_testbed_equals_simulation_across_ctrl_c_and_resume(small, play, tmp_path):
    options = "network.nodes=3", "rounds=3", "scheduler=two_hop", "compression.method=topk"
    with interrupted(signal.SIGINT, "testbed", *small, *options, cwd=tmp_path) as family:
        assert_closed_to_other_users(family, listeners(family, "internals supernode"), count=3)
    result = cli("resume", "run", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert_same(tmp_path / "run", play(*options))
    assert all(row["relays"] for row in RunFolder(tmp_path / "run").rows("rounds"))


@pytest.mark.long
def test_a_node_killed_in_mid_upload_costs_only_itself(small, tmp_path):
    """In round 1, where a round without anybody would end the run."""
    options = "network.nodes=2", "rounds=1", "scheduler=one_hop", "out=run"
    timeouts = "runtime.child_timeout_s=19", "runtime.reply_timeout_s=20"
    with scratch_folder() as temp, Plant(tmp_path, temp, nodes=2) as plant:
        plant.tripwire.arm("reply", signal.SIGKILL)
        assert plant.start_job("testbed", *small, *options, *timeouts).wait(400) == 0, plant.log(
            "job"
        )
    folder = RunFolder(tmp_path / "run")
    assert plant.tripwire.victim() and sorted(statuses(folder).values()) == ["aggregated", "failed"]
    assert "dropped out: no reply within" in events(folder)
    assert plant.log("superlink").startswith("The SuperLink is ready on")
    assert not re.search(r"Uvicorn|HTTP/1|INFO", plant.log("superlink") + plant.log("S0"))


def parts_of_the_es(family):
    """The SuperLink forks a process that takes its tasks, and that one forks the ServerApp."""
    (superlink,) = (each for each in family if "reaper.py" in "".join(each.parent().cmdline()))
    apps = [app for taker in superlink.children() for app in taker.children()]
    assert apps
    return {"SuperLink": [superlink], "ServerApp": apps, "all": family}


@pytest.mark.long
@pytest.mark.parametrize("frozen", ["all", "SuperLink", "ServerApp"])
def test_a_testbed_finishes_by_itself_if_the_es_freezes_while_a_node_dies(frozen, small, tmp_path):
    options = "network.nodes=3", "rounds=3", "scheduler=two_hop", "out=run"
    timeouts = "runtime.child_timeout_s=10", "runtime.reply_timeout_s=20"
    with scratch_folder() as temp, Plant(tmp_path, temp, nodes=3) as plant:
        plant.tripwire.arm("reply", signal.SIGSTOP)  # so the ES is certain to be waiting for it
        job = plant.start_job("testbed", *small, *options, *timeouts)
        assert wait_until(plant.tripwire.victim, 400), plant.log("job")
        families = {role: family_of(plant.running[role].pid) for role in plant.roles}
        stopped = psutil.Process(plant.tripwire.victim())
        (victim,) = (role for role, family in families.items() if stopped in family)
        es = parts_of_the_es(families["superlink"])[frozen]
        signal_all(es, signal.SIGSTOP)
        signal_all(families[victim], signal.SIGKILL)
        time.sleep(8)  # over half of the child's timeout, from which on a pause is a stall
        signal_all(es, signal.SIGCONT)
        assert job.wait(400) == 0, plant.log("job")
    folder = RunFolder(tmp_path / "run")
    assert [row["round"] for row in folder.rows("rounds")] == [1, 2, 3]
    for round_ in (1, 2, 3):
        served = {node for node, how in statuses(folder, round_).items() if how == "aggregated"}
        assert served == {"S0", "S1", "S2"} - {victim}, events(folder)
    assert re.search(r"^1: .*stood still", events(folder), re.MULTILINE)
    assert f"{victim} is offline" in events(folder) and (folder.path / "report.html").exists()


@pytest.mark.long
def test_a_simulation_resumes_after_kill_9_as_if_unbroken(small, play, tmp_path):
    options = "rounds=20", "compression.method=topk"
    with interrupted(signal.SIGKILL, "run", *small, *options, cwd=tmp_path) as family:
        assert_closed_to_other_users(family, superlinks_port(family), count=1)
        assert_ray_needs_its_token(family)
        assert_workers_are_forks(family)
    result = cli("resume", "run", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "round 20/20: accuracy" in result.stderr and "5 kbit charged" in result.stdout
    assert_same(tmp_path / "run", play(*options))


@pytest.mark.long
def test_each_job_of_a_parallel_sweep_equals_its_run_alone(small, play, tmp_path):
    words = "run", "-m", *small, "seed=0,1", "rounds=1", "hydra/launcher=joblib", "out=sweep"
    result = relayfl(*words, cwd=tmp_path)
    assert result.returncode == 0 and len(result.stdout.splitlines()) == 3, result.stderr
    for seed in (0, 1):
        assert_same(tmp_path / f"sweep/{seed}", play("rounds=1", f"seed={seed}"))


@pytest.mark.long
def test_a_client_that_raises_ends_in_a_named_error(small, tmp_path):
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Linear):\n"
        "    def __init__(self): super().__init__(144, 10)\n"
        "    def forward(self, x):\n"
        "        assert not self.training or len(x) <= 8  # so it passes the trial\n"
        "        return super().forward(x.flatten(1))\n"
    )
    words = "model.function=net.py:Net", "runtime.workers=1", os.fsdecode(b"out=S\xfcd")
    result = cli("run", *small, *words, cwd=tmp_path)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "S0 dropped out: model.function=" in result.stderr
    assert "net.py:Net, line 5: AssertionError\n" in result.stderr


def source_copy(path):
    ignored = shutil.ignore_patterns(".*", "outputs", "multirun", "__pycache__", "docs", "tests")
    return shutil.copytree(ROOT, path, ignore=ignored)


@pytest.mark.long
def test_installed_from_git_it_runs_beside_the_users_modules(small, play, tmp_path):
    """pip builds a wheel from the URL and installs that."""
    source, site, work = source_copy(tmp_path / "source"), tmp_path / "site", tmp_path / "work"
    for git in ("init -q", "add .", "-c user.name=t -c user.email=t@example.org commit -qm t"):
        subprocess.run(["git", *git.split()], cwd=source, check=True)
    flags = "--quiet --no-deps --no-index --no-build-isolation --target"
    subprocess.run(
        [BIN / "pip", "install", *flags.split(), site, f"git+{source.as_uri()}"], check=True
    )
    work.mkdir()
    for name in ("server", "client", "common"):
        (work / f"{name}.py").write_text("raise SystemExit('imported the wrong module')\n")
    installed = {"command": site / "bin/relayfl", "env": {"PYTHONPATH": f".{os.pathsep}{site}"}}
    result = relayfl("run", *small, "runtime.workers=1", cwd=work, **installed)
    assert result.returncode == 0, result.stderr
    assert_same(result.stdout.split()[-1], play())


@pytest.mark.long
def test_flwr_run_in_the_checkout(small, play, tmp_path):
    overrides = " ".join([*small, f"out={tmp_path}/run"])
    command = ["flwr", "run", source_copy(tmp_path / "relayfl"), "--stream"]
    with scratch_folder() as home:
        extra = ray_environment(home, None) | {
            "FLWR_LOCAL_SUPERLINK_HTTP_API_PORT": str(free_port())
        }
        with Processes(Path(home), tmp_path / "log", extra) as processes:
            processes.start([*command, "--run-config", f"overrides='{overrides}'"]).wait(400)
    assert "Accuracy" in (tmp_path / "log").read_text()
    assert_same(tmp_path / "run", play())


@pytest.mark.skipif(
    any(name != "lo" and stats.isup for name, stats in psutil.net_if_stats().items()),
    reason="a Ray cluster listens on every interface: run under `unshare -n`, as .ci/run does",
)
@pytest.mark.long
def test_simulation_on_a_ray_cluster_of_two_nodes(small, play, tmp_path):
    port, log = free_port(), tmp_path / "ray.log"
    address, common = f"127.0.0.1:{port}", ["ray", "start", "--block", "--num-cpus=1"]
    common += ["--node-ip-address=127.0.0.1", "--min-worker-port=0", "--max-worker-port=0"]
    common += ["--dashboard-agent-listen-port=0", "--object-store-memory=200000000"]
    with scratch_folder() as home, Processes(Path(home), log, {"RAY_TMPDIR": home}) as ray:
        ray.start([*common, "--head", f"--port={port}", "--include-dashboard=false"])
        assert wait_until(lambda: listens(address), 120)
        ray.start([*common, f"--address={address}"])
        assert wait_until(lambda: log.read_text().count("Ray runtime started") == 2, 120)
        with pytest.raises(InputError, match="has no GPU"):
            check_cluster(configured(runtime__ray_address=address, train__device="cuda"))
        words = "run", *small, "train.device=cpu", f"runtime.ray_address={address}", "out=run"
        result = cli(*words, cwd=tmp_path)
        workers = list(Path(home).glob("ray/session_latest/logs/worker-*.out"))
        assert sum("ClientAppActor" in path.read_text() for path in workers) == 2, result.stderr
    assert_same(tmp_path / "run", play())
