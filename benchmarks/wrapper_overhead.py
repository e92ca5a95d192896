"""What `OverRelays` with `scheduler=optimal` adds to a round of the stock benchmark.

python benchmarks/wrapper_overhead.py [PAIRS]

One Flower simulation plays both, in pairs of rounds. The first pair counts as start-up.
"""

import json
import sys
from pathlib import Path
from statistics import fmean, stdev

from round_time import SIZES, pair_with

from relayfl.config import compose_settings
from relayfl.console import print_table
from relayfl.launch.flower import connect, start_superlink, submit
from relayfl.launch.processes import Processes, cores, scratch_folder
from relayfl.launch.simulation import ray_environment


def play(rounds, home):
    nodes, candidates = SIZES["simulation"]
    size = [f"network.nodes={nodes}", f"network.candidates={candidates}", f"rounds={rounds}"]
    config = pair_with(compose_settings(size), home)
    extra = ray_environment(home, None)
    with Processes(home, home / "log", extra) as processes:
        folder = Path(__file__).resolve().parent
        processes.environment["PYTHONPATH"] = f"{folder.parent}:{folder}"
        for tuning in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"):  # as in round_time.py
            del processes.environment[tuning]
        connect(processes, start_superlink(processes, ["--insecure", "--simulation"], 180)[1])
        workers = f"client-resources-num-cpus=1 init-args-num-cpus={cores()}"
        flags = ["--federation-config", f"num-supernodes={nodes} {workers}"]
        submit(processes, "wrapped_app:server", "stock_app:client", config, flags).wait(
            600 * rounds
        )
    if not Path(config["result"]).exists():
        sys.exit((home / "log").read_text())
    played = json.loads(Path(config["result"]).read_text())
    if {
        row[key] for rows in played.values() for row in rows for key in ("trained", "delivered")
    } != {candidates}:
        sys.exit(f"not every round had all {candidates} nodes, so the two did different work")
    return played["stock"][1:], played["wrapped"][1:]


def main(pairs=6):
    if int(pairs) < 2:
        sys.exit("an error needs at least 2 pairs")
    with scratch_folder() as home:
        stock, wrapped = play(int(pairs) + 1, Path(home))
    round_s, rows = fmean(row["round_s"] for row in stock), []
    for key, label in (("round_s", "the whole round"), ("server_s", "the strategy's calls")):
        added = [100 * (b[key] - a[key]) / round_s for a, b in zip(stock, wrapped, strict=True)]
        times = {
            "stock_s": fmean(a[key] for a in stock),
            "wrapped_s": fmean(b[key] for b in wrapped),
        }
        share = {"added_percent": fmean(added), "standard_error": stdev(added) / len(added) ** 0.5}
        rows.append({"time of": label} | times | share)
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
