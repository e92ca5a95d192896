"""The bytes on one testbed node's link, while it waits and in a round, on Linux.

python benchmarks/link_bytes.py [--es CHECKOUT] [--node CHECKOUT] [--data FILE] [OVERRIDES]

The node and the ES each get a network namespace, joined by a veth pair that carries single
frames of up to 1,514 bytes. The figures are that interface's counters, both directions together.
It needs `unshare`, `nsenter` and `ip`. `--data` goes to the node, for `data.on_nodes=true`.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

from relayfl.launch.keys import make_keys
from relayfl.launch.processes import Processes, wait_until
from relayfl.launch.scratch import scratch_folder
from relayfl.terminal.console import print_table
from server.records.folder import RunFolder

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = ROOT / "examples/vibration.py"
SMALL_MODEL = f"model.function={EXAMPLE}:FaultNet", f"data.function={EXAMPLE}:windows"
ES, NODE = "10.9.0.1", "10.9.0.2"
WINDOW_S, SETTLE_S, ROUNDS = 60, 5, 20
PAUSING_SCHEDULER = """
import time, pathlib, numpy, relayfl
def plan(state, settings):
    if pathlib.Path({pause!r}).exists():
        pathlib.Path({pause!r}).unlink()
        time.sleep(3600)
    return relayfl.plan_tree(numpy.array([relayfl.ES]), state, settings)
"""
INSIDE = "LINK_BYTES_HAS_NAMESPACE"


def link_to(pid):
    """Join our namespace to that of a process, and return the words that run a command there."""
    there = ["nsenter", f"--net=/proc/{pid}/ns/net"]
    subprocess.run(f"ip link add air type veth peer name air netns {pid}".split(), check=True)
    for prefix, address in (([], ES), (there, NODE)):
        steps = "link set lo up", f"addr add {address}/24 dev air", "link set air up gso_max_segs 1"
        for words in steps:
            subprocess.run([*prefix, "ip", *words.split()], check=True)
    return there


def link_bytes():
    counters = psutil.net_io_counters(pernic=True)["air"]
    return counters.bytes_sent + counters.bytes_recv


def waiting_kbit_s():
    time.sleep(SETTLE_S)
    before = link_bytes()
    time.sleep(WINDOW_S)
    return (link_bytes() - before) * 8 / 1000 / WINDOW_S


def measure(processes, there, options):
    def start(checkout, *words, prefix=()):
        command = ["env", f"PYTHONPATH={checkout.resolve()}", sys.executable, "-m", "relayfl"]
        return processes.start([*prefix, *command, *words])

    def await_(ready):
        if not wait_until(ready, 300, 0.01):
            sys.exit(f"the testbed got stuck:\n{processes.log.read_text()}")

    def bytes_after(round_):
        await_(lambda: run.last_round() >= round_)
        return link_bytes()

    home, address, run = processes.home, f"{ES}:8000", RunFolder(processes.home / "run")
    make_keys(home / "keys", 1, [ES])
    words = "--keys", "keys/superlink", "--listen", address, "--ready", home / "ready"
    start(options.es, "superlink", *words)
    await_((home / "ready").exists)
    data = ["--data", options.data.resolve()] if options.data else []
    start(options.node, "node", "--keys", "keys/sn-0", "--superlink", address, *data, prefix=there)
    await_(lambda: any(each.raddr[:1] == (NODE,) for each in psutil.net_connections()))
    without_run = waiting_kbit_s()

    pause, scheduler = home / "pause", home / "pausing.py"
    scheduler.write_text(PAUSING_SCHEDULER.format(pause=str(pause)))
    words = "network.nodes=1", "rounds=1000", f"scheduler.function={scheduler}:plan", "out=run"
    words += ("data.on_nodes=true",) if data else SMALL_MODEL
    remote = "--superlink", address, "--keys", "keys/job"
    start(options.es, "testbed", *words, *options.overrides, *remote)
    before = bytes_after(2)
    round_kb = (bytes_after(2 + ROUNDS) - before) / ROUNDS / 1000
    pause.touch()
    await_(lambda: not pause.exists())
    in_run = waiting_kbit_s()
    if run.rows("events") or not all(row["participants"] for row in run.rows("rounds")):
        sys.exit(f"the node missed a round: {run.rows('events')}")
    return {
        "no run, kbit/s": without_run,
        "between rounds, kbit/s": in_run,
        "a round, kB": round_kb,
        "its replies, kB": run.rows("rounds")[-1]["es_received_bytes"] / 1000,
    }


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--es", type=Path, default=ROOT)
    parser.add_argument("--node", type=Path, default=ROOT)
    parser.add_argument("--data", type=Path)
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    if INSIDE not in os.environ:
        command = ["unshare", "--net", "--map-root-user", *sys.orig_argv]
        os.execvpe("unshare", command, os.environ | {INSIDE: "1"})
    holder = ["unshare", "--net", "sh", "-c", "echo && exec cat"]  # it ends with its input
    with (
        subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as namespace,
        scratch_folder() as home,
        Processes(Path(home), Path(home, "log"), {"TMPDIR": home}) as processes,
    ):
        namespace.stdout.readline()
        print_table([measure(processes, link_to(namespace.pid), options)])


if __name__ == "__main__":
    main()
