"""Whether memory and time per round level off, on Linux.

python benchmarks/scale.py wide|long|longer [OVERRIDES]
"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

from relayfl.launch.scratch import scratch_folder
from relayfl.terminal.console import print_table
from server.records.folder import RunFolder

EXAMPLE = Path(__file__).resolve().parents[1] / "examples/vibration.py"
LIGHT = "train.epochs=1 data.min_samples=16 data.max_samples=16"
SMALL_MODEL = [
    *f"network.nodes=2000 network.candidates=8 scheduler.power=exact {LIGHT}".split(),
    *(f"model.function={EXAMPLE}:FaultNet", f"data.function={EXAMPLE}:windows"),
]
CASES = {
    "wide": f"network.nodes=2000 network.candidates=200 rounds=16 {LIGHT}".split(),
    "long": [*SMALL_MODEL, "rounds=300", "++model.args.hidden=18000"],  # 1.26 million weights
    "longer": [*SMALL_MODEL, "rounds=3000"],
}
# Of proportional set size. Libraries are left out: their share changes with whoever else runs.
MEMORY = {"Pss_Anon:": "heaps MB", "Pss_Shmem:": "object store MB"}


def usage(launcher):
    """Memory, and CPU seconds so far."""
    found = dict.fromkeys([*MEMORY.values(), "flower_cpu_s"], 0)
    found["launcher_cpu_s"] = sum(launcher.cpu_times()[:2])
    for member in launcher.children(recursive=True):
        with suppress(psutil.Error, OSError):
            for line in Path(f"/proc/{member.pid}/smaps_rollup").read_text().splitlines():
                name, kibibytes, *_ = line.split()
                if name in MEMORY:
                    found[MEMORY[name]] += int(kibibytes) * 1024 / 1e6
            found["flower_cpu_s"] += sum(member.cpu_times()[:2])
    return found


def quarter(rounds, samples):
    first, last = rounds[0]["round"], rounds[-1]["round"]
    seen = [sample for sample in samples if first <= sample["round"] < last]
    if len({sample["round"] for sample in seen}) < 2:
        sys.exit("the rounds are too few to be sampled in quarters")
    count = seen[-1]["round"] - seen[0]["round"]
    return {
        "rounds": f"{first}-{last}",
        "median round_s": median(row["wall_s"] for row in rounds),
        **{part: round(median(sample[part] for sample in seen)) for part in MEMORY.values()},
        "peak MB": round(max(sum(sample[part] for part in MEMORY.values()) for sample in seen)),
    } | {
        f"{key} a round": (seen[-1][key] - seen[0][key]) / count
        for key in ("launcher_cpu_s", "flower_cpu_s")
    }


def main(case, *overrides):
    with scratch_folder() as home:
        words = ["run", *CASES[case], *overrides, f"out={home}/run"]
        job = psutil.Popen([sys.executable, "-m", "relayfl", *words], stdout=subprocess.DEVNULL)
        folder, samples = RunFolder(f"{home}/run"), []
        while job.poll() is None:
            with suppress(psutil.Error):
                samples.append({"round": folder.last_round()} | usage(job))
            time.sleep(2)
        if job.returncode:
            sys.exit(job.returncode)
        rounds = folder.rows("rounds")
    size = len(rounds) // 4
    print_table([quarter(rounds[n * size : (n + 1) * size], samples) for n in range(4)])


if __name__ == "__main__":
    main(*sys.argv[1:])
