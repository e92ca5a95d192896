"""Whether memory and time per round level off: python benchmarks/scale.py wide|long [OVERRIDES]"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

from relayfl.console import print_table
from relayfl.launch.processes import scratch_folder
from server.run_folder import RunFolder

EXAMPLE = Path(__file__).resolve().parents[1] / "examples/vibration.py"
LIGHT = "train.epochs=1 data.min_samples=16 data.max_samples=16"
CASES = {
    "wide": f"network.nodes=2000 network.candidates=200 rounds=16 {LIGHT}".split(),
    # 1.26 million parameters, which is 5 MB.
    "long": [
        *f"network.nodes=2000 network.candidates=8 rounds=300 {LIGHT}".split(),
        *("scheduler.power=exact", "+model.args.hidden=18000"),
        *(f"model.function={EXAMPLE}:FaultNet", f"data.function={EXAMPLE}:windows"),
    ],
}


def memory_mb(process):
    """Proportional set size, which counts shared pages once."""
    total = 0
    for member in process.children(recursive=True):
        with suppress(psutil.Error):
            total += member.memory_full_info().pss
    return total / 1e6


def main(case, *overrides):
    with scratch_folder() as home:
        words = ["run", *CASES[case], *overrides, f"out={home}/run"]
        job = psutil.Popen([sys.executable, "-m", "relayfl", *words], stdout=subprocess.DEVNULL)
        folder, samples = RunFolder(f"{home}/run"), []
        while job.poll() is None:
            with suppress(psutil.Error):
                samples.append((folder.last_round(), memory_mb(job)))
            time.sleep(2)
        if job.returncode:
            sys.exit(job.returncode)
        rounds = folder.table("rounds")
    size = len(rounds) // 4
    print_table(
        [
            {
                "rounds": f"{start + 1}-{start + size}",
                "median round_s": median(row["wall_s"] for row in rounds[start : start + size]),
                "peak MB": round(max(mb for n, mb in samples if start <= n < start + size)),
            }
            for start in range(0, 4 * size, size)
        ]
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
