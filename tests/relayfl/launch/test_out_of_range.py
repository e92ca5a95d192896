"""Machines that have no link to the edge server take part through their neighbours."""

import signal

import pytest
import yaml
from faults import family_of, signal_all
from harness import events, model_distance, play_locally, prepared, statuses
from helpers import cli
from networks import ES, Floor, can_make_hosts

from relayfl.launch.processes import wait_until
from relayfl.launch.scratch import scratch_folder
from server.records.folder import RunFolder

#   ES - S0 \
#   ES - S1 - S2 - S3
HEARS = {"S0": [ES], "S1": [ES], "S2": ["S0", "S1"], "S3": ["S2"]}
LINKS = "from,to,gain_db\nS0,ES,-70\nS1,ES,-70\nS2,S0,-70\nS2,S1,-80\nS3,S2,-70\n"


@pytest.mark.flower
@pytest.mark.long
@pytest.mark.skipif(not can_make_hosts(), reason="this user cannot make network namespaces")
def test_two_and_three_hops_away_and_around_a_relay_that_dies(small, tmp_path):
    (tmp_path / "links.csv").write_text(LINKS)
    words = [word for word in small if not word.startswith(("network.nodes", "rounds"))]
    words += "channel=measured", f"channel.file={tmp_path}/links.csv", "network.nodes=4"
    tree = "scheduler=optimal", "scheduler.max_hops=3"
    run = RunFolder(tmp_path / "run")
    with scratch_folder() as temp, Floor(tmp_path, temp, HEARS) as floor:
        job = floor.start_job("testbed", *words, *tree, "rounds=2", "out=run")
        assert job.wait(400) == 0, floor.log("job")
        flat = play_locally(prepared(tmp_path / "flat", *words, "scheduler=ideal", "rounds=2"))
        assert model_distance(run, flat) < 1e-5 and not events(run)
        chain = {"S0": "ES", "S1": "ES", "S2": "S0", "S3": "S2"}
        assert parents(run, 1) == parents(run, 2) == chain

        config = yaml.safe_load((run.path / "config.yaml").read_text()) | {"rounds": 8}
        config["runtime"] |= {"child_timeout_s": 15, "reply_timeout_s": 25}  # the nodes are warm
        (run.path / "config.yaml").write_text(yaml.safe_dump(config))
        job = floor.start("job", "resume", "run", *job.args[-4:])
        assert wait_until(lambda: run.last_round() >= 3 or job.poll() is not None, 300)
        signal_all(family_of(floor.running["S0"].pid), signal.SIGKILL)
        assert job.wait(400) == 0, floor.log("job")
        assert f"through {floor.address['S1']}:9100" in floor.log("S2")

    run = RunFolder(run.path)
    died = next(n for n in range(1, 9) if statuses(run, n)["S0"] != "aggregated")
    assert died <= 5, events(run)
    for number in range(died + 3, 9):
        assert parents(run, number) == {"S1": "ES", "S2": "S1", "S3": "S2"}, events(run)


def parents(run, number):
    """Of the nodes whose updates reached the ES."""
    links = [row for row in run.rows("links") if row["round"] == number and row["delivered"]]
    return {row["node"]: row["parent"] for row in links}


def test_a_neighbour_needs_a_port(tmp_path):
    words = "node", "--keys", "keys/sn-0", "--superlink", "edge:8000", "--via", "lathe.plant"
    result = cli(*words, cwd=tmp_path)
    assert result.returncode == 2 and "--via lathe.plant: write it as host:port" in result.stderr
