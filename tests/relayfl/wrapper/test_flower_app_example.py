"""examples/flower_app under `flwr run`."""

import ast
import re
from pathlib import Path

import pytest
from helpers import ROOT, close

import relayfl
from relayfl.launch.processes import Processes, free_port
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.simulation.workers import ray_environment

pytestmark = pytest.mark.flower


EXAMPLE = ROOT / "examples/flower_app"
OUR_NAMES = {"server_app": "server", "client_app": "client", "task": "common"}


def with_our_module_names(folder):
    """The same app as a flat server.py, client.py and common.py."""
    folder.mkdir()
    for path in (EXAMPLE / "pyproject.toml", *EXAMPLE.glob("bearing_faults/[a-z]*.py")):
        text = re.sub(r"bearing_faults\.(\w+)", lambda name: OUR_NAMES[name[1]], path.read_text())
        (folder / path.with_stem(OUR_NAMES.get(path.stem, path.stem)).name).write_text(text)
    return folder


@pytest.mark.long
def test_with_and_without_the_line(tmp_path):
    app = with_our_module_names(tmp_path / "app")
    federation = "num-supernodes=6 client-resources-num-cpus=1 init-args-num-cpus=1"
    flags = ["--stream", "--federation-config", federation, "--run-config"]
    with scratch_folder() as home:
        ports = ("FLWR_LOCAL_SUPERLINK_HTTP_API_PORT", "FLWR_LOCAL_CONTROL_API_PORT")
        extra = ray_environment(home, None) | {name: str(free_port()) for name in ports}
        with Processes(Path(home), tmp_path / "log", extra) as processes:

            def play(app, config):
                processes.start(
                    ["flwr", "run", app, *flags, f"rounds=3 min-nodes=6 {config}"]
                ).wait(300)

            # As if from the checkout: Ray's workers look in the SuperLink's folder first.
            for name in OUR_NAMES.values():
                Path(home, name).symlink_to(ROOT / name)
            play(EXAMPLE, "relays=false")
            for name in OUR_NAMES.values():
                Path(home, name).unlink()
            play(app, f"overrides='scheduler=optimal out={tmp_path}/run'")
    log = (tmp_path / "log").read_text()
    scores = [ast.literal_eval(found) for found in re.findall(r"Final scores: (\{.*\})", log)]
    assert len(scores) == 2, log
    close(scores[1]["loss"], scores[0]["loss"], 1e-5)

    run = relayfl.load(tmp_path / "run")
    assert run.rounds[-1]["loss"] == scores[1]["loss"] and scores[1]["accuracy"] > 0.7
    assert all(row["participants"] == 6 and row["relays"] for row in run.rounds)
    # Without a mod, each partition still stands at the place of its number.
    data = {}
    exec((app / "common.py").read_text(), data)
    counts = [len(data["machine_data"](machine)[1]) for machine in range(6)]
    assert [row["samples"] for row in run.floor[:-1]] == counts
    assert (run.folder / "report.html").exists()
