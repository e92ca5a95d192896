"""Check the input, claim the folder, start the search on Flower, and show its progress."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from common.data.dataset import load_dataset
from common.errors import InputError, RunError
from common.files import locked
from common.learning.task import Task
from common.settings import Settings
from common.state.manifest import Manifest, manifest_to_json
from relayfl.config.identity import input_digests, short_digest, with_effect
from relayfl.launch.flower import follow_job, submit
from relayfl.launch.prepare import prepare
from relayfl.launch.simulation import Simulator, check_cluster, simulation
from relayfl.terminal.console import say
from relayfl.tune.handover import Assignment, SearchProgress, progress_file
from relayfl.tune.journal import JOURNAL_FILE, Journal
from relayfl.tune.space import Space
from server.round.scenario import load_scenario

_OURS = ("runs", "tune.html", "experiment/tuned.yaml", "flower.log")


def identity(space: Space) -> dict[str, Any]:
    """All that the trials depend on, as JSON has it."""
    start = space.start
    found = {key: value for key, value in with_effect(start).items() if key != "json"}
    found |= {"inputs": input_digests(start), "search": space.values}
    found["processors"] = list(map(asdict, start.origin.processors))
    plain: dict[str, Any] = json.loads(json.dumps(found))
    return plain


def default_folder(space: Space) -> Path:
    return Path("outputs/tune", short_digest(json.dumps(identity(space)).encode())).absolute()


def search(space: Space, minutes: float, folder: Path, jobs: int) -> tuple[Journal, Task]:
    """`jobs` is the number of searches that share this machine's cores."""
    launched_s, start = time.time(), space.start
    with simulation(start, jobs) as simulator:
        scenario = load_scenario(start)
        check_cluster(start)
        task = prepare(scenario, simulator.processes.home / "start", "simulation").task
        _check_validation(start)
        with claimed(folder, identity(space)):
            assignment = Assignment(
                manifest_to_json(Manifest(start)),
                space.values,
                task.name,
                60 * minutes,
                str(folder),
                launched_s,
            )
            try:
                _play(simulator, scenario.settings, assignment)
            except KeyboardInterrupt:
                say("Stopped. The same command goes on from here.")
                raise
    return Journal.read(folder), task


def _check_validation(start: Settings) -> None:
    load_dataset(load_scenario(Manifest(start, validates=True)).manifest)


@contextmanager
def claimed(folder: Path, identity: dict[str, Any]) -> Iterator[None]:
    """A search goes on in its own folder, and never in another's."""
    is_begun = (folder / JOURNAL_FILE).exists()
    if not is_begun and (taken := [name for name in _OURS if os.path.lexists(folder / name)]):
        raise InputError(f"out={folder} already has a {taken[0]}; choose another folder")
    with locked(folder, "a search"):  # this makes the folder
        journal = Journal.read(folder) if is_begun else Journal(identity)
        if other := [key for key in identity if identity[key] != journal.identity.get(key)]:
            raise InputError(
                f"out={folder} holds a search that differs in {', '.join(other)}; "
                "choose another folder"
            )
        journal.write(folder)
        so_far = f", going on after {journal.elapsed_s / 60:.1f} min" if is_begun else ""
        say(f"Searching in {folder}{so_far}")
        yield


def _play(simulator: Simulator, settings: Settings, assignment: Assignment) -> None:
    processes, error_file = simulator.processes, simulator.error_file
    file = processes.home / "assignment.json"
    file.write_text(json.dumps(asdict(assignment)))
    flags = simulator.connect(settings, Path(assignment.folder, "flower.log"))
    config = {"assignment-file": file.as_uri(), "error-file": error_file.as_uri()}
    job = submit(processes, "relayfl.tune.app:app", "client.app:app", config, flags, simulator.flwr)
    with SearchProgress(progress_file(file), assignment.budget_s) as progress:
        watched = [job, simulator.superlink.process]
        reason = follow_job(processes, watched, error_file, settings, progress)
    if reason:
        raise RunError(f"{reason}\nThe log is {processes.log}. The same command goes on from here.")
