"""End a sweep with one table, a row for each job."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from common.errors import InputError
from common.files import write_csv
from relayfl.config.overrides import unquoted
from relayfl.terminal.console import print_table, say

JOB_FILE, TABLE_FILE = "job.json", "sweep.csv"


def check_unused(folder: Path) -> None:
    """Raise InputError if the folder already holds a sweep."""
    if (folder / "multirun.yaml").exists():
        raise InputError(f"out={folder} already holds a sweep, and a sweep is never overwritten")


class SweepTable(Callback):
    """This Hydra callback prints and writes the table, and exits with the worst job's code."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        jobs = [json.loads(path.read_bytes()) for path in folder.rglob(JOB_FILE)]
        jobs.sort(key=lambda job: int(job["job"]))
        shared = set.intersection(*(set(job["overrides"]) for job in jobs)) if jobs else set()
        rows = [
            {"job": job["job"]}
            | dict(_column(word) for word in job["overrides"] if word not in shared)
            | {"status": "failed" if job["exit_code"] else "ok"}
            | job["results"]
            for job in jobs
        ]
        # With json=true, stdout is one JSON object a line.
        with redirect_stdout(sys.stderr if config.get("json") else sys.stdout):
            print_table(rows)
        write_csv(folder / TABLE_FILE, rows)
        say(f"The table is {(folder / TABLE_FILE).absolute()}")
        if code := max((job["exit_code"] for job in jobs), default=0):
            sys.exit(code)


def _column(override: str) -> tuple[str, object]:
    """Return an override's key and value. A number stays one, so it is not taken for a formula."""
    key, _, value = override.lstrip("+~").partition("=")
    try:
        number = json.loads(value)
    except ValueError:
        return key, unquoted(value) or value
    return key, number if type(number) in (int, float) else value
