"""Devices that each have their own data. Their keys are not in the order of their names."""

from pathlib import Path

import pytest
import yaml
from bench import TIMEOUTS
from composing import compose_settings
from harness import LocalGrid, events, model_distance, play_locally, prepared, statuses
from recordings import LIGHT, MACHINES, TASKS, assert_no_mark, rows_of, write_plant, write_rows

from common.data.on_nodes.membership import with_schema
from common.data.on_nodes.reading import Source
from common.errors import InputError, RunError
from common.protocol.flower_records import from_content
from common.state.manifest import Manifest
from relayfl.launch.docker import compose_file
from relayfl.launch.prepare import prepare
from relayfl.report.page import report_on
from server.app import serve
from server.records.folder import RunFolder
from server.round.scenario import load_scenario
from server.transports.registry import NodeRegistry

WORDS = *LIGHT, *TIMEOUTS, *TASKS["classification"], "data.on_nodes=true", "network.nodes=3"


@pytest.fixture
def sources(tmp_path):
    return [Source.given(str(path)) for path in write_plant(tmp_path / "plant").values()]


def federate(bench, sources, *words, absent=(), meddle=None):
    configs = [bench.start(node, source) for node, source in enumerate(sources)]
    bench.grid = LocalGrid(node_configs=configs, meddle=meddle)
    manifest = Manifest(compose_settings([*WORDS, *words]))
    answers = NodeRegistry(manifest, bench.grid).gather(len(sources))
    manifest = with_schema(manifest, [answer.profile for answer in answers], absent)
    folder = prepare(load_scenario(manifest), bench.home / "run", "testbed")
    serve(bench.grid, folder, testbed=True)
    return RunFolder(folder.path)


def test_a_chain_of_relays_gives_the_simulations_model(bench, sources, fixed_tree, tmp_path):
    chain = fixed_tree([1, 2, -1])
    folder = federate(bench, sources, *chain)
    words = *WORDS, *chain, f"data.folder={tmp_path}/plant"
    simulated = play_locally(prepared(tmp_path / "simulated", *words))
    assert model_distance(folder, simulated) == 0 and not events(folder)
    for table in ("links", "nodes", "scores", "floor"):
        assert folder.rows(table) == simulated.rows(table)
    for reply in bench.grid.received:  # on a busy machine, a first roll call may time out
        parts = [reply.error.reason.encode()] if reply.has_error() else from_content(reply.content)
        assert_no_mark(*parts)


def test_a_late_node_takes_what_was_agreed(bench, sources):
    def meddle(order, work):
        if (order.name, order.round, order.scoring) == ("press", 2, False):
            bench.grid.nodes[7] = bench.start(2, sources[2])
        return work()

    folder = federate(bench, sources[:2], "rounds=14", absent=["sn-2"], meddle=meddle)
    jams = sum(row["fault"] == "jam" for n, row in enumerate(rows_of("mill")) if n % 144 >= 3)
    assert folder.manifest.schema.classes == ("fine", "hot")
    assert "1: sn-2 is offline" in events(folder)
    assert f"mill joins, with {174 - jams} samples; {jams} more lack" in events(folder)
    assert statuses(folder, 14) == dict.fromkeys(MACHINES, "aggregated")
    assert [row["scored_machines"] for row in folder.rows("rounds")[::13]] == [2, 3]
    assert report_on([folder.path], None).exists()


def test_a_node_that_is_mended_joins_and_one_that_comes_back_changed_sits_out(bench, sources):
    press, _, mill = (Path(source.reference) for source in sources)
    write_rows(mill, [row | {"speed": 1} for row in rows_of("mill")])

    def meddle(order, work):
        reply = work()
        if (order.name, order.round, order.scoring) == ("press", 2, True):
            write_rows(mill, rows_of("mill"))
            write_rows(press, rows_of("press")[1:])
            bench.stop(0)
            bench.start(0, sources[0])
        return reply

    folder = federate(bench, sources, "rounds=16", "scheduler=one_hop", meddle=meddle)
    assert "1: mill sits out: its columns differ" in events(folder) and "mill joins" in events(
        folder
    )
    assert "press sits out: the samples that it had" in events(folder)
    assert statuses(folder, 16) == {"lathe": "aggregated", "mill": "aggregated"} | {
        "press": "data_refused"
    }


def test_a_node_that_dies_while_it_scores_costs_only_its_score(bench, sources):
    def meddle(order, work):
        if (order.name, order.round, order.scoring) == ("mill", 1, True):
            bench.stop(2)
        return work()

    folder = federate(bench, sources, "rounds=1", meddle=meddle)
    row = folder.rows("rounds")[0]
    assert (row["participants"], row["scored_machines"], row["scored_samples"]) == (3, 2, 48)
    assert events(folder).startswith("1: mill did not score the model")


def test_a_node_with_its_own_data_reads_no_path_of_the_jobs(bench, sources):
    grid = LocalGrid(node_configs=[bench.start(0, sources[0])])
    folder = prepared(bench.home / "run", *bench.small, "runtime.start_timeout_s=2")
    with pytest.raises(RunError, match=r"the job needs data\.on_nodes=true"):
        serve(grid, folder, testbed=True)


def test_two_nodes_of_one_name_are_refused(bench, sources):
    with pytest.raises(InputError, match="several nodes are named 'press'"):
        federate(bench, [sources[0], Source("press", sources[1].reference)])


@pytest.mark.parametrize("data", [["plant"], [f"plant/{name}.csv" for name in sorted(MACHINES)]])
def test_compose_gives_each_container_only_its_own_data(data, sources, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    services = yaml.safe_load(compose_file(None, data))["services"]
    seen = {}
    for role, service in services.items():
        mounts = [
            v["source"] if isinstance(v, dict) else v.split(":")[0] for v in service["volumes"]
        ]
        folders = [Path(mount).absolute() for mount in mounts if mount.startswith(".")]
        seen[role] = [
            s.name for s in sources if any(map(Path(s.reference).is_relative_to, folders))
        ]
    own = {"sn-0": ["lathe"], "sn-1": ["mill"], "sn-2": ["press"]}
    assert seen == own | {"setup": [], "superlink": [], "job": []}
    assert "data.on_nodes=true" in services["job"]["command"][-1]
    Path("plant").rename("shared")
    with pytest.raises(InputError, match="other containers see shared/"):
        compose_file(None, ["shared"])


def test_scoring_and_training_share_one_encoded_change(bench, sources, tmp_path):
    orders, words = [], ("compression.downlink=int8", "rounds=3", "network.candidates=2")
    folder = federate(bench, sources, *words, meddle=lambda o, work: orders.append(o) or work())
    simulated = prepared(tmp_path / "sim", *WORDS, *words, f"data.folder={tmp_path}/plant")
    assert model_distance(folder, play_locally(simulated)) == 0 and not events(folder)
    later = [order for order in orders if order.round > 1]
    assert later and all(o.change_to and bool(o.weights) == o.scoring for o in later)
