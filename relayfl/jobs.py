"""Run a command under Hydra, once or as a sweep."""

import json
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from common.errors import InputError, RunError
from common.files import Row, write_atomically
from relayfl.config import CONFIG_ERRORS, explained, plain
from relayfl.console import say, show_logs
from relayfl.launch.processes import cores
from relayfl.sweep import JOB_FILE, check_unused

USER_ERRORS = (InputError, RunError, OSError, MemoryError)


@dataclass(frozen=True)
class Job:
    folder: Path
    in_sweep: bool
    parallel: int
    """How many jobs share this machine."""


Task = Callable[[dict[str, Any], Job], Row]
"""Does one job. In a sweep, what it returns is the job's row of the table."""


def complain(error: Exception) -> int:
    """Say what went wrong, and return the exit code."""
    say(f"error: {str(error) or 'out of memory'}")
    return 2 if isinstance(error, InputError) else 1


def launch(config_name: str, task: Task, words: list[str]) -> None:
    errors: list[Exception] = []

    @hydra.main("pkg://conf", config_name, version_base="1.3")
    def main(config: DictConfig) -> None:
        try:
            _run_job(task, config)
        except USER_ERRORS as error:  # past Hydra, which would add a message of its own
            errors.append(error)

    # Hydra's parser wants its flags and the overrides apart.
    sweeping = [word for word in words if word in ("-m", "--multirun")]
    words = [word for word in words if word not in sweeping]
    if sweeping and (out := _shared_out(words)):
        check_unused(Path(out.strip("'\"")))
        last = max(index for index, word in enumerate(words) if word.startswith("out="))
        words[last : last + 1] = [f"hydra.sweep.dir={out}", "out=null"]
    sys.argv = [f"relayfl {config_name}", *sweeping[:1], *words]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us
    try:
        main()
    except CONFIG_ERRORS as error:
        raise explained(error) from None
    if errors:
        raise errors[0]


def _shared_out(words: list[str]) -> str | None:
    """In a sweep, a plain `out` is the folder above the jobs."""
    outs = [word.removeprefix("out=") for word in words if word.startswith("out=")]
    is_plain = outs and outs[-1] != "null" and not {"$", ","} & set(outs[-1])
    return outs[-1] if is_plain else None


def _run_job(task: Task, config: DictConfig) -> None:
    state = HydraConfig.get()
    own_folder, in_sweep = Path(state.runtime.output_dir), state.mode == RunMode.MULTIRUN

    def work() -> Row:
        values = plain(config)
        folder = Path(str(values["out"])).expanduser() if values.get("out") else own_folder
        return task(values, Job(folder.absolute(), in_sweep, _parallel_jobs() if in_sweep else 1))

    if not in_sweep:
        try:
            work()
        finally:
            if own_folder.is_relative_to(Path("outputs").absolute()):
                with suppress(OSError):  # Hydra made it, and it may have gone unused
                    os.removedirs(own_folder.relative_to(Path.cwd()))
        return

    show_logs()  # this may be a launcher's fresh process
    say(f"job {state.job.num}: {' '.join(state.overrides.task)}")
    outcome: Row = {"job": state.job.num, "overrides": list(state.overrides.task), "exit_code": 0}
    try:
        outcome["results"] = work()
    except Exception as error:  # one failed job must not lose the others
        if not isinstance(error, USER_ERRORS):
            traceback.print_exc()
        outcome |= {"exit_code": complain(error), "results": {"error": str(error)}}
    write_atomically(own_folder / JOB_FILE, json.dumps(outcome).encode())


def _parallel_jobs() -> int:
    wanted = OmegaConf.select(HydraConfig.get().launcher, "n_jobs", default=1) or 1
    return wanted if wanted > 0 else max(1, cores() + 1 + wanted)
