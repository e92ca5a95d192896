"""A simulation in this checkout against one in another, such as a `git worktree` of a release.

python benchmarks/against_release.py start OTHER_CHECKOUT [PAIRS] [OVERRIDES]
python benchmarks/against_release.py sweep OTHER_CHECKOUT [PAIRS] [OVERRIDES]
python benchmarks/against_release.py small OTHER_CHECKOUT [ROUNDS] [OVERRIDES]

`start` times one tiny round from start to exit, and `sweep` a sweep of 12 such jobs, both in
alternating order. `small` times a round of 200 nodes with 30 samples each, in turns, counting the
rounds that ran while both were under way.
"""

import os
import subprocess
import sys
import time
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import fmean

from turns import Job, round_ends_s, run_in_turns

from relayfl.launch.scratch import scratch_folder
from relayfl.terminal.console import print_table
from server.records.folder import RunFolder

HERE = Path(__file__).resolve().parents[1]
EXAMPLE = HERE / "examples/vibration.py"
WORK = [
    *(f"model.function={EXAMPLE}:FaultNet", f"data.function={EXAMPLE}:windows"),
    *("data.min_samples=30", "data.max_samples=30"),
]
TURN_S = 2
SWEEP_JOBS = 12


def play(checkout, overrides, out):
    command = [sys.executable, "-P", "-m", "relayfl", "run", *WORK, *overrides, f"out={out}"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    subprocess.run(command, env=environment, check=True, stdout=sys.stderr)


def check_same_work(folders):
    """Both must have trained and averaged as many nodes, in the rounds that both played."""
    tables = [folder.rows("rounds") for folder in folders]
    for one, other in zip(*tables, strict=False):
        if not 0 < one["participants"] == other["participants"] == one["planned"]:
            sys.exit(f"the checkouts did not do the same in round {one['round']}")


def start(checkouts, home, pairs=2, *overrides):
    time_in_pairs(checkouts, home, pairs, overrides, [""])


def sweep(checkouts, home, pairs=2, *overrides):
    jobs = list(map(str, range(SWEEP_JOBS)))
    time_in_pairs(checkouts, home, pairs, [f"seed={','.join(jobs)}", *overrides, "-m"], jobs)


def time_in_pairs(checkouts, home, pairs, overrides, jobs):
    """Time one command of one-round runs in each checkout. `jobs` are its runs' subfolders."""
    rows = []
    for pair in range(int(pairs)):
        times_s = {}
        for name in sorted(checkouts, reverse=pair % 2 == 1):
            started_s = time.monotonic()
            play(
                checkouts[name], ["network.nodes=6", "rounds=1", *overrides], home / f"{name}{pair}"
            )
            times_s[name] = time.monotonic() - started_s
        for job in jobs:
            check_same_work([RunFolder(home / f"{name}{pair}" / job) for name in checkouts])
        rows.append({"pair": pair} | {f"{name}_s": times_s[name] for name in checkouts})
    print_table(rows)
    share = sum(row["this_s"] for row in rows) / sum(row["other_s"] for row in rows)
    print(f"This checkout takes {share:.2f}× as long, so it is {1 / share:.2f}× as fast.")


def small(checkouts, home, rounds=40, *overrides):
    size, jobs = ["network.nodes=200", "network.candidates=200", *overrides], {}
    words = [*size, f"rounds={rounds}"]
    for name, checkout in checkouts.items():
        jobs[name] = Job(partial(play, checkout, words, home / name), TURN_S)
    run_in_turns(list(jobs.values()))
    folders = {name: RunFolder(home / name) for name in jobs}
    check_same_work(folders.values())

    ends_s = {name: round_ends_s(folder) for name, folder in folders.items()}
    first_s, last_s = max(e[0] for e in ends_s.values()), min(e[-1] for e in ends_s.values())
    rows = []
    for name, job in jobs.items():
        spans = [(a, b) for a, b in pairwise(ends_s[name]) if b > first_s and a < last_s]
        if not spans:
            sys.exit("one run had ended before the other's first round; give more rounds")
        round_s = fmean(job.own_time_s(b) - job.own_time_s(a) for a, b in spans)
        accuracy = folders[name].rows("rounds")[int(rounds) - 1]["accuracy"]
        facts = {"rounds": len(spans), "round_s": round_s, f"accuracy_at_{rounds}": accuracy}
        rows.append({"checkout": name} | facts)
    print_table(rows)
    print(f"This checkout's round is {rows[0]['round_s'] / rows[1]['round_s']:.2f}× as fast.")


def main(case, other, *arguments):
    checkouts = {"other": Path(other).resolve(), "this": HERE}
    if not (checkouts["other"] / "relayfl").is_dir():
        sys.exit(f"{other} is not a checkout of relayfl")
    with scratch_folder() as home:
        {"start": start, "sweep": sweep, "small": small}[case](checkouts, Path(home), *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
