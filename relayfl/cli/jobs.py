"""Run a command under Hydra, once or as a sweep."""

import argparse
import json
import os
import sys
import traceback
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from common.errors import InputError, RunError
from common.files import Row, write_atomically
from common.settings import Settings
from relayfl.cli.sweep import JOB_FILE, check_unused
from relayfl.config.compose import CONFIG_ERRORS, explained, given_keys, plain, store_defaults
from relayfl.config.overrides import expanded, not_an_override, protected, quoted, unquoted
from relayfl.launch.processes import cores, exit_with_parent
from relayfl.terminal.console import name_lines, say, show_logs

USER_ERRORS = (InputError, RunError, OSError, MemoryError)


@dataclass(frozen=True)
class Job:
    """This is one call of a command by Hydra: the only one, or one of a sweep."""

    folder: Path
    in_sweep: bool
    parallel: int
    """This is the number of jobs that share this machine."""

    def workers(self, settings: Settings) -> int:
        """Return how many processes this job may keep busy."""
        return settings.runtime.workers or max(1, cores() // self.parallel)

    def show(self, settings: Settings, result: Row, *lines: str) -> None:
        """Print the result as JSON if the user asked for that, and else the lines of a lone job."""
        if settings.json:
            print(json.dumps(result), flush=True)
        elif not self.in_sweep:
            print(*lines, sep="\n")

    def given(self, skip: Collection[str] = ()) -> set[str]:
        """Return the keys that the user set, but for those in the config files `skip`."""
        state = HydraConfig.get()
        return given_keys(state.job.config_name or "", state.overrides.task, skip)


JobFunction = Callable[[dict[str, Any], Job], Row]
"""Such a function does one job. In a sweep, it returns the job's row of the table."""


def complain(error: Exception) -> int:
    """Say what went wrong, and return the exit code."""
    say(f"error: {str(error) or 'out of memory'}")
    return 2 if isinstance(error, InputError) else 1


def launch(config_name: str, task: JobFunction, words: list[str]) -> None:
    """Compose the config from the user's words, and call `task` once for each job."""
    errors: list[Exception] = []
    command_pid = os.getpid()

    @hydra.main("pkg://conf", config_name, version_base="1.3")
    def main(config: DictConfig) -> None:
        if os.getppid() == command_pid:  # a worker of joblib, which would keep its Flower up
            exit_with_parent(command_pid)
        try:
            _run_job(task, config)
        except USER_ERRORS as error:  # past Hydra, which would add a message of its own
            errors.append(error)

    store_defaults()
    sys.argv = [f"relayfl {config_name}", *_for_hydra(words)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us
    try:
        main()
    except CONFIG_ERRORS as error:
        raise explained(error) from None
    if errors:
        raise errors[0]


def is_sweep(words: list[str]) -> bool:
    return bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(words))


def _for_hydra(words: list[str]) -> list[str]:
    """Return the overrides and then the flags, since Hydra's parser wants them apart."""
    overrides, flags, left = list[str](), list[str](), list(words)
    options = _hydras_options()
    while left:
        word = left.pop(0)
        name = word.partition("=")[0]
        if not word.startswith("-"):
            if name == word and not word.startswith("~"):
                raise not_an_override(word, left)
            overrides.append(protected(word, is_sweep(words)))
            continue
        known = [o for o in options if o == name] or [o for o in options if o.startswith(name)]
        if len(known) != 1:
            raise not_an_override(word, left)
        flags.append(word)
        count = options[known[0]]
        if name == word and left and (count is None or (count == "?" and "=" not in left[0])):
            flags.append(left.pop(0))
    if is_sweep(words) and (out := _shared_out(overrides)):
        check_unused(Path(out))
        last = max(index for index, word in enumerate(overrides) if word.startswith("out="))
        overrides[last : last + 1] = [f"hydra.sweep.dir={quoted(out)}", "out=null"]
    return overrides + flags


def _hydras_options() -> dict[str, int | str | None]:
    """Return each of Hydra's flags, with how many values it takes."""
    # Hydra has a help text that is no string, which argparse refuses from Python 3.14 on.
    if hasattr(argparse.ArgumentParser, "_check_help"):
        argparse.ArgumentParser._check_help = lambda *_: None
    return {flag: each.nargs for each in get_args_parser()._actions for flag in each.option_strings}


def _shared_out(overrides: list[str]) -> str | None:
    """Return a sweep's plain `out`, which is the folder above its jobs, or None."""
    outs = [word.removeprefix("out=") for word in overrides if word.startswith("out=")]
    out = unquoted(outs[-1]) if outs else None
    return expanded(out) if out and "${" not in out else None


def _run_job(task: JobFunction, config: DictConfig) -> None:
    """Do one job. In a sweep, its outcome goes to a file, and a failure ends only that job."""
    state = HydraConfig.get()
    own_folder, in_sweep = Path(state.runtime.output_dir), state.mode == RunMode.MULTIRUN

    def work() -> Row:
        values = plain(config)
        folder = Path(expanded(str(values["out"]))) if values.get("out") else own_folder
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
    typed = (word for word in state.overrides.task if word != "out=null")  # that one is ours
    say(f"job {state.job.num}: {' '.join(typed)}")
    name_lines(f"job {state.job.num}: " if _parallel_jobs() > 1 else "")
    outcome: Row = {"job": state.job.num, "overrides": list(state.overrides.task), "exit_code": 0}
    try:
        outcome["results"] = work()
    except Exception as error:  # one failed job must not lose the others
        if not isinstance(error, USER_ERRORS):
            traceback.print_exc()
        outcome |= {"exit_code": complain(error), "results": {"error": str(error)}}
    write_atomically(own_folder / JOB_FILE, json.dumps(outcome).encode())
    name_lines("")


def _parallel_jobs() -> int:
    wanted = OmegaConf.select(HydraConfig.get().launcher, "n_jobs", default=1) or 1
    return wanted if wanted > 0 else max(1, cores() + 1 + wanted)
