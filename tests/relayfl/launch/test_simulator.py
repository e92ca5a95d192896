"""Jobs that share one started runtime: each gives what it would give alone."""

import csv
import os
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest
from faults import is_alive
from harness import model_distance, play_locally, prepared
from helpers import COMMAND, cli, configured
from recordings import LIGHT, TASKS, rows_of, write_plant, write_rows
from runtime import assert_same

from relayfl.launch.processes import wait_until
from relayfl.launch.simulation.simulator import Simulator
from server.records.folder import RunFolder

pytestmark = [pytest.mark.flower, pytest.mark.long]
NET = """
import os
from torch import nn
from factor import FACTOR

class Net(nn.Linear):
    def __init__(self, dies=False):
        super().__init__(144, 10)
        self.dies = dies

    def forward(self, x):
        if self.training and len(x) > 8:  # so not in the launcher's trial
            print("training with", FACTOR, flush=True)
            if self.dies:
                os._exit(1)
        return FACTOR * super().forward(x.flatten(1))
"""


def superlinks():
    """The ids of the SuperLinks that this process has started, and that are still up."""
    return {each.pid for each in psutil.Process().children() if "superlink" in each.cmdline()}


def succeeds(*words, cwd):
    result = cli(*words, cwd=cwd)
    assert result.returncode == 0, result.stderr
    return result


def test_a_sweep_starts_flower_once_and_each_job_equals_its_run_alone(
    small, play, tmp_path, shared_runtime
):
    options = "compression.method=topk", "target_accuracy=0.01", "runtime.workers=2"
    succeeds("run", *small, *options, "out=first", cwd=tmp_path)
    started = superlinks()
    words = "seed=0,1", "network.nodes=6,0,4", "out=sweep"
    result = cli("run", "-m", *small, *options, *words, cwd=tmp_path)
    assert result.returncode == 2 and superlinks() == started and len(started) == 1
    rows = list(csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines()))
    assert sorted(row["status"] for row in rows) == ["failed"] * 2 + ["ok"] * 4
    for row in (row for row in rows if row["status"] == "ok"):
        own = f"seed={row['seed']}", f"network.nodes={row['network.nodes']}"
        assert_same(row["folder"], play(*options, *own))
        log = (tmp_path / f"sweep/{row['job']}/flower.log").read_text()
        assert log.count("relayfl: scheduler") == 1 and row["folder"] in log


def test_a_job_sees_the_users_code_as_it_is_now(small, tmp_path, shared_runtime):
    (tmp_path / "net.py").write_text(NET)
    words = *small, "model.function=net.py:Net", "runtime.workers=2"
    for factor in (1, 20):
        (tmp_path / "factor.py").write_text(f"FACTOR = {factor}\n")
        succeeds("run", *words, f"out={factor}", cwd=tmp_path)
        lines = (tmp_path / f"{factor}/flower.log").read_text().splitlines()
        assert {line for line in lines if "training with" in line} == {f"training with {factor}"}
    assert model_distance(RunFolder(tmp_path / "1"), RunFolder(tmp_path / "20")) > 1e-3


@pytest.mark.parametrize("on_nodes", [False, True])
def test_a_job_sees_the_users_data_as_it_is_now(on_nodes, tmp_path, shared_runtime):
    write_plant(tmp_path / "all")
    words = *LIGHT, *TASKS["classification"], f"data.on_nodes={on_nodes}", "runtime.workers=2"
    succeeds("run", *words, "data.folder=all", "out=before", cwd=tmp_path)
    write_rows(tmp_path / "all/mill.csv", rows_of("mill", 250))
    succeeds("run", *words, "data.folder=all", "out=after", cwd=tmp_path)
    (tmp_path / "all").rename(tmp_path / "moved")
    expected = play_locally(prepared(tmp_path / "alone", *words, f"data.folder={tmp_path}/moved"))
    assert_same(tmp_path / "after", expected)
    assert model_distance(RunFolder(tmp_path / "before"), expected) > 1e-5


def test_a_job_that_kills_its_workers_does_not_spoil_the_next(small, tmp_path, shared_runtime):
    (tmp_path / "net.py").write_text(NET)
    (tmp_path / "factor.py").write_text("FACTOR = 1\n")
    words = "model.function=net.py:Net", "+model.args.dies=true,false", "runtime.workers=2"
    result = cli("run", "-m", *small, *words, "out=sweep", cwd=tmp_path)
    assert result.returncode == 1 and "a simulation worker was lost" in result.stderr
    assert f"The log is {tmp_path}/sweep/0/flower.log" in result.stderr
    assert [row["participants"] for row in RunFolder(tmp_path / "sweep/1").rows("rounds")] == [6, 6]


def test_a_job_with_another_environment_or_other_code_gets_a_new_flower(monkeypatch):
    def flower_of_a_job(**changes):
        with simulator.job(configured(**changes)):
            (pid,) = superlinks() - others
        return pid

    simulator, others = Simulator(stays_up=True), superlinks()
    try:
        first = flower_of_a_job()
        assert flower_of_a_job() == first
        assert flower_of_a_job(model__function="one.py:Net") == first  # no code ran before it
        assert flower_of_a_job(model__function="one.py:Wide") == first
        assert flower_of_a_job(model__function="other.py:Net") != first
        monkeypatch.setenv("PLANT", "north")
        assert psutil.Process(flower_of_a_job()).environ()["PLANT"] == "north"
    finally:
        simulator.stop()
    assert superlinks() == others


@pytest.mark.parametrize(
    ("how", "launcher", "exit_code"),
    [(signal.SIGINT, "basic", 130), (signal.SIGKILL, "joblib", -signal.SIGKILL)],
)
def test_a_sweep_that_is_stopped_leaves_no_process(how, launcher, exit_code, small, tmp_path):
    """Only the command gets the signal, and not the processes that play its jobs."""
    words = ["run", "-m", *small, "rounds=1,500", f"hydra/launcher={launcher}", "out=sweep"]
    first, second = tmp_path / "sweep/0/job.json", RunFolder(tmp_path / "sweep/1")
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([COMMAND, *words], **options) as job:
        try:
            wait_until(lambda: job.poll() or (first.exists() and second.last_round()), 400)
            assert job.poll() is None, job.stderr.read()
            family = psutil.Process(job.pid).children(recursive=True)
            job.send_signal(how)
            assert job.wait(60) == exit_code
            assert len(family) > 5 and wait_until(lambda: not any(map(is_alive, family)), 30)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
        said = job.stderr.read()
    assert b"Traceback" not in said and (b"relayfl resume" in said) == (how == signal.SIGINT)
