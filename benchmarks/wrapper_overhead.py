"""What `OverRelays` with `scheduler=optimal` adds to a round of the stock benchmark.

python benchmarks/wrapper_overhead.py [ROUNDS]

One Flower simulation plays both; see wrapped_app.py. The workers start before the first round.
"""

import json
import sys
from pathlib import Path

from round_time import SIZES, pair_with

from relayfl.config.compose import compose_settings
from relayfl.launch.flower import SuperLink, connect, submit
from relayfl.launch.processes import Processes, cores
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.simulation.workers import ray_environment
from relayfl.terminal.console import print_table


def play(rounds, home):
    nodes, candidates = SIZES["simulation"]
    size = [f"network.nodes={nodes}", f"network.candidates={candidates}", f"rounds={rounds}"]
    config = pair_with(compose_settings(size), home) | {"workers": cores()}
    extra = ray_environment(home, None)
    with Processes(home, home / "log", extra) as processes:
        folder = Path(__file__).resolve().parent
        processes.environment["PYTHONPATH"] = f"{folder.parent}:{folder}"
        for tuning in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"):  # as in round_time.py
            del processes.environment[tuning]
        connect(processes, SuperLink(processes, ["--insecure", "--simulation"]).wait(180))
        workers = f"client-resources-num-cpus=1 init-args-num-cpus={cores()}"
        flags = ["--federation-config", f"num-supernodes={nodes} {workers}"]
        submit(processes, "wrapped_app:server", "stock_app:client", config, flags).wait(
            600 * rounds
        )
    if not Path(config["result"]).exists():
        sys.exit((home / "log").read_text())
    return json.loads(Path(config["result"]).read_text())


def main(rounds=5):
    with scratch_folder() as home:
        played = play(int(rounds), Path(home))
    rows = []
    for number, spent_s in enumerate(played, 1):
        stock_s, wrapped_s = (spent_s["nodes"] + spent_s[name] for name in ("stock", "wrapped"))
        times = {"stock_s": stock_s, "added_s": wrapped_s - stock_s}
        rows.append({"round": number} | times | {"added_percent": 100 * (wrapped_s / stock_s - 1)})
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
