"""`data.on_nodes` on Flower's deployment runtime, with each file hidden from all but its node."""

import shutil
import signal
from pathlib import Path

import pytest
import yaml
from faults import Federation, can_hide_files
from harness import events, model_distance, play_locally, prepared
from helpers import cli, close
from recordings import (
    LIGHT,
    MACHINES,
    TASKS,
    assert_no_mark,
    contents,
    rows_of,
    write_plant,
    write_rows,
)

from relayfl.launch.processes import wait_until
from relayfl.launch.scratch import scratch_folder
from server.records.folder import RunFolder

pytestmark = pytest.mark.flower
needs_namespaces = pytest.mark.skipif(not can_hide_files(), reason="there are no mount namespaces")
WORDS = *LIGHT, "data.on_nodes=true", "network.nodes=3", "scheduler=two_hop"


@pytest.fixture
def plant(tmp_path):
    rows = {name: rows_of(name) for name in MACHINES}
    with scratch_folder() as temp, Federation(tmp_path, temp, rows) as plant:
        plant.temp = Path(temp)
        yield plant


def finish(plant, *words):
    assert plant.start_job(*words).wait(400) == 0, plant.log("job")


def assert_same_as_simulated(path, *words):
    """And so as from one test set: the simulation has all the data, and no `data.on_nodes`."""
    write_plant(path.with_name("all"))
    words = *WORDS, *words, "data.on_nodes=false", f"data.folder={path.with_name('all')}"
    ours, simulated = (
        RunFolder(path),
        play_locally(prepared(path.with_suffix(".simulated"), *words)),
    )
    assert model_distance(ours, simulated) < 1e-5 and not events(ours)
    for column in ("loss", "relays", *(metric.column for metric in ours.task.metrics)):
        close(*([row[column] for row in each.rows("rounds")] for each in (ours, simulated)), 1e-5)


@needs_namespaces
@pytest.mark.long
def test_nodes_that_see_only_their_own_file_train_the_simulations_model(plant, tmp_path):
    for task, words in TASKS.items():
        finish(plant, "testbed", *WORDS, *words, f"out={task}")
        assert_same_as_simulated(tmp_path / task, *words)
        assert_no_mark(*contents(tmp_path / task))

    config = tmp_path / "regression/config.yaml"
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"rounds": 3}))
    write_rows(tmp_path / "private/mill/mill.csv", rows_of("mill", 300))
    finish(plant, "resume", "regression")
    shutil.rmtree(tmp_path / "regression.simulated")
    assert_same_as_simulated(tmp_path / "regression", *TASKS["regression"], "rounds=3")
    assert_no_mark(*contents(plant.temp), *(path.read_bytes() for path in tmp_path.glob("*.log")))

    assert plant.start_job("testbed", *WORDS, "data.folder=private").wait(400) == 2
    assert "drop data.folder" in plant.log("job")


@needs_namespaces
@pytest.mark.long
def test_a_node_killed_while_agreeing_or_scoring_costs_only_itself(plant, tmp_path):
    timeouts = "runtime.child_timeout_s=9", "runtime.reply_timeout_s=10"
    words = *WORDS, *TASKS["classification"], *timeouts, "scheduler=one_hop", "out=run"
    finish(plant, "testbed", *words, "rounds=1", "out=warm")  # now all nodes are up

    plant.tripwire.arm("agree", signal.SIGKILL)
    job = plant.start_job("testbed", *words, "runtime.start_timeout_s=15")
    assert wait_until(plant.tripwire.victim, 120)
    plant.tripwire.arm("score", signal.SIGKILL)
    assert job.wait(400) == 0, plant.log("job")
    folder = RunFolder(tmp_path / "run")
    counts = [(row["participants"], row["scored_machines"]) for row in folder.rows("rounds")]
    assert counts == [(2, 1), (1, 1)] and "did not score the model" in events(folder)
    assert "No data came from sn-" in plant.log("job") and "1 of 3 machines" in plant.log("job")


@pytest.mark.long
def test_the_loopback_testbed_hands_each_node_its_file(tmp_path):
    write_plant(tmp_path / "all")
    words = *LIGHT, *TASKS["classification"], "data.on_nodes=true", "scheduler=two_hop"
    result = cli("testbed", *words, "data.folder=all", "out=run", cwd=tmp_path)
    assert result.returncode == 0 and "3 of 3 machines" in result.stdout, result.stderr
    assert_same_as_simulated(tmp_path / "run", *TASKS["classification"])
    assert_no_mark(*contents(tmp_path / "run"))
