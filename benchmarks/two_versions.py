"""A testbed round of this checkout against one of another, such as a `git worktree` of a release.

python benchmarks/two_versions.py OTHER_CHECKOUT [OVERRIDES]

They run in the order ABBA, so that a drift in the machine's speed hits both alike. Round 1 counts
as start-up.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import fmean

from relayfl.console import print_table
from relayfl.launch.processes import scratch_folder
from server.run_folder import RunFolder


def play(checkout, overrides):
    with scratch_folder() as home:
        command = [sys.executable, "-m", "relayfl", "testbed", "rounds=13", *overrides, "out=run"]
        started_s, environment = time.time(), os.environ | {"PYTHONPATH": str(checkout)}
        subprocess.run(command, cwd=home, env=environment, check=True, stdout=sys.stderr)
        folder = RunFolder(Path(home, "run"))
        if folder.table("events"):
            sys.exit(f"{checkout}: the run was disturbed: {folder.table('events')}")
        rounds_s = [row["wall_s"] for row in folder.table("rounds")[1:]]
        ended_s = (folder.path / "model.pt").stat().st_mtime
    return {"round_s": fmean(rounds_s), "first_round_done_s": ended_s - sum(rounds_s) - started_s}


def main(other, *overrides):
    checkouts = {"other": Path(other).resolve(), "this": Path(__file__).resolve().parents[1]}
    if not (checkouts["other"] / "relayfl").is_dir():
        sys.exit(f"{other} is not a checkout of relayfl")
    order = "other", "this", "this", "other"
    rows = [{"checkout": name} | play(checkouts[name], overrides) for name in order]
    print_table(rows)
    mean_s = {n: fmean(row["round_s"] for row in rows if row["checkout"] == n) for n in checkouts}
    print(f"A round of this checkout takes {mean_s['this'] / mean_s['other']:.2f}× the other's.")


if __name__ == "__main__":
    main(*sys.argv[1:])
