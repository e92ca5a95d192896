"""A testbed round of this checkout against one of another, such as a `git worktree` of a release.

python benchmarks/two_versions.py OTHER_CHECKOUT [OVERRIDES]

The two testbeds take turns, each frozen outside its own, so that a drift in the machine's speed
hits both alike. Only the rounds that lie within one turn count, and round 1 is start-up.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import fmean, median, stdev

from turns import Job, run_in_turns

from relayfl.launch.scratch import scratch_folder
from relayfl.terminal.console import print_table
from server.records.folder import RunFolder

TURN_S = 20  # several rounds, and too short for Flower to miss a heartbeat


def play(checkout, overrides, out):
    words = "rounds=32", "runtime.child_timeout_s=100", *overrides, f"out={out}"
    command = [sys.executable, "-P", "-m", "relayfl", "testbed", *words]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    subprocess.run(command, env=environment, check=True, stdout=sys.stderr)


def times_of(folder):
    if folder.rows("events"):
        sys.exit(f"the run was disturbed: {folder.rows('events')}")
    rounds_s = [row["wall_s"] for row in folder.rows("rounds")[1:] if row["wall_s"] < TURN_S]
    error_s = stdev(rounds_s) / len(rounds_s) ** 0.5
    spread = {"standard_error_s": error_s, "median_s": median(rounds_s)}
    return {"rounds": len(rounds_s), "mean_s": fmean(rounds_s)} | spread


def main(other, *overrides):
    checkouts = {"other": Path(other).resolve(), "this": Path(__file__).resolve().parents[1]}
    if not (checkouts["other"] / "relayfl").is_dir():
        sys.exit(f"{other} is not a checkout of relayfl")
    with scratch_folder() as home:
        plays = [partial(play, path, overrides, Path(home, n)) for n, path in checkouts.items()]
        run_in_turns([Job(each, TURN_S) for each in plays])
        rows = [{"checkout": name} | times_of(RunFolder(Path(home, name))) for name in checkouts]
    print_table(rows)
    print(f"This checkout's round takes {rows[1]['mean_s'] / rows[0]['mean_s']:.2f}× as long.")


if __name__ == "__main__":
    main(*sys.argv[1:])
