"""Time and memory for a historian's long export, at a quarter of the size limit and at the limit.

python benchmarks/long_export.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common.data.dataset import load_dataset
from common.settings import Settings, changed
from common.state.manifest import Manifest
from common.tables.opening import MAX_FILE_BYTES

TAGS, ROW_BYTES = 20, 40


def write(path: Path, rows: int) -> None:
    """Each tag has its own second, and one value in a thousand is bad."""
    rng, tags = np.random.default_rng(0), np.arange(rows) % TAGS
    times = (np.datetime64("2030-01-01T00:00:00") + np.arange(rows)).astype(str)
    values, is_bad = rng.normal(50, 9, rows), rng.random(rows) < 1e-3
    with path.open("w") as file:
        file.write("time,tag,value,quality\n")
        for when, tag, value, bad in zip(times, tags, values, is_bad, strict=True):
            file.write(f"{when},TT{tag:02}.PV,{value:06.3f},{'Bad' if bad else 'Good'}\n")


def load(path: str) -> None:
    started_s = time.monotonic()
    keys = {"data.name": "tables", "data.folder": path, "data.window": 6}
    load_dataset(Manifest(changed(Settings(), keys)))
    status = Path("/proc/self/status").read_text()
    peak_mb = int(status.partition("VmHWM:")[2].split()[0]) / 1e3
    size_mb = Path(path).stat().st_size / 1e6
    print(f"{size_mb:.1f} MB: {time.monotonic() - started_s:.1f} s, {peak_mb:.0f} MB of memory")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for share in (0.25, 0.999):
            write(path := Path(folder, "export.csv"), int(share * MAX_FILE_BYTES / ROW_BYTES))
            subprocess.run([sys.executable, __file__, path], check=True, timeout=600)


if __name__ == "__main__":
    load(sys.argv[1]) if sys.argv[1:] else main()
