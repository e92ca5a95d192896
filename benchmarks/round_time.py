"""A round of relayfl against a round of stock Flower FedAvg, on the same runtime.

python benchmarks/round_time.py simulation|testbed [ROUNDS] [REPEATS]

The sides take turns. Round 1 counts as start-up.
"""

import json
import sys
import time
from pathlib import Path
from statistics import fmean

from common.credentials import identity
from relayfl.config import compose_settings
from relayfl.console import print_table
from relayfl.launch.flower import connect, start_superlink, submit
from relayfl.launch.processes import Processes, cores, scratch_folder
from relayfl.launch.roles import start_supernode
from relayfl.launch.simulation import ray_environment
from relayfl.launch.testbed import start_secure_superlink
from relayfl.runs import start_run

SIZES = {"simulation": (200, 50), "testbed": (6, 6)}
VARIANTS = {
    "simulation": {"relayfl fp32": [], "relayfl bf16": ["train.precision=bf16"]},
    "testbed": {"relayfl": [], "relayfl one_hop": ["scheduler=one_hop"]},
}


def stock(runtime, rounds, home):
    (nodes, candidates), started_s, flags = SIZES[runtime], time.time(), []
    extra = ray_environment(home, None) | {"PYTHONPATH": str(Path(__file__).resolve().parent)}
    with Processes(home, home / "log", extra) as processes:
        for tuning in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"):
            del processes.environment[tuning]
        if runtime == "testbed":
            _, address, keys = start_secure_superlink(processes, nodes, 180)
            for node in range(nodes):
                config = ["--node-config", f"partition-id={node}"]
                start_supernode(processes, address, keys / identity(node), config)
        else:
            connect(processes, start_superlink(processes, ["--insecure", "--simulation"], 180)[1])
            workers = f"client-resources-num-cpus=1 init-args-num-cpus={cores()}"
            flags = ["--federation-config", f"num-supernodes={nodes} {workers}"]
        result = home / "result.json"
        config = {"nodes": nodes, "candidates": candidates, "rounds": rounds, "result": str(result)}
        submit(processes, "stock_app:server", "stock_app:client", config, flags).wait(300 * rounds)
    if not result.exists():
        sys.exit((home / "log").read_text())
    facts = json.loads(result.read_text())
    return {
        "round_s": (facts["ends_s"][-1] - facts["ends_s"][0]) / (rounds - 1),
        "first_round_done_s": facts["ends_s"][0] - started_s,
        "samples": round(fmean(facts["samples"][1:])),
        "accuracy": facts["accuracy"],
    }


def ours(runtime, rounds, home, overrides):
    (nodes, candidates), started_s = SIZES[runtime], time.time()
    size = [f"network.nodes={nodes}", f"network.candidates={candidates}", f"rounds={rounds}"]
    folder = start_run(compose_settings([*size, *overrides]), home / "run", runtime)
    table, ended_s = folder.table("rounds")[1:], (folder.path / "model.pt").stat().st_mtime
    samples = {row["name"]: row["samples"] for row in folder.table("floor")}
    trained = [r for r in folder.table("nodes") if r["round"] > 1 and r["status"] == "aggregated"]
    return {
        "round_s": fmean(row["wall_s"] for row in table),
        "first_round_done_s": ended_s - started_s - sum(row["wall_s"] for row in table),
        "samples": round(sum(samples[row["node"]] for row in trained) / len(table)),
        "accuracy": table[-1]["accuracy"],
        "bytes_to_es": round(fmean(row["es_received_bytes"] for row in folder.table("rounds"))),
    }


def main(runtime="simulation", rounds=8, repeats=1):
    rows = []
    for _ in range(int(repeats)):
        with scratch_folder() as home:
            baseline = stock(runtime, int(rounds), Path(home))
        rows.append({"app": "stock FedAvg"} | baseline)
        for name, overrides in VARIANTS[runtime].items():
            with scratch_folder() as home:
                result = ours(runtime, int(rounds), Path(home), overrides)
            rows.append(
                {"app": name} | result | {"speed_up": baseline["round_s"] / result["round_s"]}
            )
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
