"""A round of relayfl against a round of stock Flower FedAvg, on the same runtime and samples.

python benchmarks/round_time.py simulation|testbed [ROUNDS] [SEEDS] [VARIANTS] [OVERRIDES]

Round 1 counts as start-up. SEEDS is a count, and VARIANTS are names from the table below. Of the
overrides, the stock app follows only network.nodes, network.candidates and data.on_nodes.
"""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from stock_app import network
from turns import Job, round_ends_s, run_in_turns

from common.data.dataset import load_dataset
from common.learning.models.building import build_model
from common.protocol.credentials import AUTHORITY, FLOWER_KEY, identity
from common.settings import changed
from common.state.manifest import Manifest
from relayfl.config.compose import compose_settings
from relayfl.launch.flower import SuperLink, connect, submit
from relayfl.launch.processes import Processes, cores, free_port
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.simulation.workers import ray_environment
from relayfl.launch.testbed import start_secure_superlink
from relayfl.terminal.console import print_table
from server.records.folder import RunFolder
from server.round.planning import plan_round
from server.round.scenario import load_scenario

SIZES = {"simulation": (200, 50), "testbed": (6, 6)}
PLAIN_CNN = f"{Path(__file__).resolve().with_name('stock_app.py')}:network"
VARIANTS = {
    "simulation": {
        "built-in": [],
        "own": [f"model.function={PLAIN_CNN}"],  # the stock app's nn.Sequential
        "bf16": ["train.precision=bf16"],
    },
    "testbed": {"paper": [], "one_hop": ["scheduler=one_hop"]},
}
# A testbed's pauses between polls would pass outside its turns, so it keeps the machine to its end.
TURN_S = {"simulation": 1, "testbed": 7200}


def pair_with(settings, home):
    """The run config that gives the stock app the same start and the same nodes."""
    on_nodes = settings.data.on_nodes
    settings = changed(settings, {"data.on_nodes": False})
    cnn, plain = build_model(Manifest(settings), load_dataset(Manifest(settings))).module, network()
    state = dict(zip(plain.state_dict(), cnn.state_dict().values(), strict=True))
    # relayfl flattens its feature maps with the channels last.
    state["9.weight"] = state["9.weight"].view(64, 49, 32).mT.flatten(1)
    torch.save(state, home / "initial.pt")
    scenario = load_scenario(settings)
    rounds = [plan_round(scenario, number + 1) for number in range(settings.rounds)]
    return {
        "seed": settings.seed,
        "nodes": settings.network.nodes,
        "candidates": settings.network.drawn,
        "rounds": settings.rounds,
        "on-nodes": on_nodes,
        "initial": str(home / "initial.pt"),
        "nodes-by-round": json.dumps([round_.nodes.tolist() for round_ in rounds]),
        "result": str(home / "result.json"),
    }


def start_stock_supernode(processes, address, keys):
    flags = (
        "--root-certificates",
        keys / AUTHORITY,
        "--auth-supernode-private-key",
        keys / FLOWER_KEY,
    )
    processes.start(["flower-supernode", "--superlink", address, "--port", free_port(), *flags])


def play_stock(runtime, config, home):
    nodes, flags = config["nodes"], []
    extra = ray_environment(home, None) | {"PYTHONPATH": str(Path(__file__).resolve().parent)}
    extra["FLWR_SUPEREXEC_TASK_POLL_INTERVAL"] = "0.5"  # as often as relayfl's nodes look
    with Processes(home, home / "log", extra) as processes:
        for tuning in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"):
            del processes.environment[tuning]
        if runtime == "testbed":
            _, address, keys = start_secure_superlink(processes, nodes, 180)
            for node in range(nodes):
                start_stock_supernode(processes, address, keys / identity(node))
        else:
            connect(processes, SuperLink(processes, ["--insecure", "--simulation"]).wait(180))
            workers = f"client-resources-num-cpus=1 init-args-num-cpus={cores()}"
            flags = ["--federation-config", f"num-supernodes={nodes} {workers}"]
        job = submit(processes, "stock_app:server", "stock_app:client", config, flags)
        job.wait(300 * config["rounds"])
    if not Path(config["result"]).exists():
        sys.exit((home / "log").read_text())


def play_ours(runtime, overrides, out):
    command = ["run" if runtime == "simulation" else "testbed", *overrides, f"out={out}"]
    subprocess.run([sys.executable, "-m", "relayfl", *command], check=True, stdout=sys.stderr)


def facts_of(folder):
    """What the stock app reports of itself, read from a run folder."""
    table = folder.rows("rounds")
    sizes = {row["name"]: row["samples"] for row in folder.rows("floor")}
    samples = [0] * len(table)
    for row in folder.rows("nodes"):
        samples[row["round"] - 1] += sizes[row["node"]] * (row["status"] == "aggregated")
    return {
        "ends_s": round_ends_s(folder),
        "samples": samples,
        "accuracy": table[-1]["accuracy"],
        "bytes_to_es": round(fmean(row["es_received_bytes"] for row in table)),
    }


def compare(runtime, variants, overrides, home):
    config = pair_with(compose_settings(overrides), home)
    outs = {name: home / f"run{number}" for number, name in enumerate(variants)}
    # Twice as long a turn for the slower app, so that all end at about the same time.
    jobs = {"stock FedAvg": Job(partial(play_stock, runtime, config, home), 2 * TURN_S[runtime])}
    for name, keys in variants.items():
        jobs[name] = Job(partial(play_ours, runtime, overrides + keys, outs[name]), TURN_S[runtime])
    run_in_turns(list(jobs.values()))

    stock, rows = json.loads(Path(config["result"]).read_text()), []
    for name, job in jobs.items():
        facts = facts_of(RunFolder(outs[name])) if name in outs else dict(stock)
        if facts.pop("samples") != stock["samples"]:
            sys.exit(f"{name} did not train on the stock app's samples")
        ends_s = [job.own_time_s(moment_s) for moment_s in facts.pop("ends_s")]
        round_s = fmean(np.diff(ends_s))
        speed_up = rows[0]["round_s"] / round_s if rows else None
        times = {"round_s": round_s, "speed_up": speed_up, "first_round_done_s": ends_s[0]}
        rows.append({"seed": config["seed"], "app": name} | times | facts)
    return rows


def main(runtime="simulation", rounds=10, seeds=1, *words):
    names, overrides = [w for w in words if "=" not in w], [w for w in words if "=" in w]
    variants = {name: VARIANTS[runtime][name] for name in names or VARIANTS[runtime]}
    nodes, candidates = SIZES[runtime]
    size = [f"network.nodes={nodes}", f"network.candidates={candidates}", f"rounds={rounds}"]
    rows = []
    for seed in range(int(seeds)):
        with scratch_folder() as home:
            rows += compare(runtime, variants, [*size, *overrides, f"seed={seed}"], Path(home))
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
