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
from common.state.manifest import Manifest
from common.user_code.modules import undone_afterwards
from relayfl.config.identity import input_digests, short_digest, with_effect
from relayfl.launch.prepare import prepare
from relayfl.launch.scratch import scratch_folder
from relayfl.launch.simulation.simulator import Simulator
from relayfl.launch.simulation.workers import check_cluster
from relayfl.terminal.console import progress_bar, say
from relayfl.tune.journal import JOURNAL_FILE, Journal
from relayfl.tune.space import Space
from server.round.scenario import load_scenario

_OURS = ("runs", "tune.html", "experiment/tuned.yaml", "flower.log")


def identity(space: Space) -> dict[str, Any]:
    """Return all that the trials depend on, as it would come back from JSON."""
    start = space.start
    found = {key: value for key, value in with_effect(start).items() if key != "json"}
    found |= {"inputs": input_digests(start), "search": space.values}
    found["processors"] = list(map(asdict, start.origin.processors))
    plain: dict[str, Any] = json.loads(json.dumps(found))
    return plain


def default_folder(space: Space) -> Path:
    """Return a folder that is the same whenever the search's identity is."""
    return Path("outputs/tune", short_digest(json.dumps(identity(space)).encode())).absolute()


def search(
    space: Space, minutes: float, folder: Path, simulator: Simulator
) -> tuple[Journal, Task]:
    """Search for `minutes` in all, and return what was found and the learning task."""
    launched_s, start, budget_s = time.monotonic(), space.start, 60 * minutes
    with simulator.job(start), scratch_folder() as scratch, undone_afterwards():
        scenario = load_scenario(start)
        check_cluster(start)
        task = prepare(scenario, Path(scratch, "start"), "simulation").task
        load_dataset(load_scenario(Manifest(start, validates=True)).manifest)  # may be too small
        with claimed(folder, identity(space)) as journal:
            simulator.connect(scenario.settings, folder / "flower.log")
            # These take seconds to import, which now pass while Ray starts.
            from relayfl.tune.runner import Runner
            from relayfl.tune.search import RecipeSearch, SearchProgress

            elapsed_s = journal.elapsed_s + time.monotonic() - launched_s
            with progress_bar() as bar:
                progress = SearchProgress(bar, elapsed_s, budget_s)
                runner = Runner(simulator.call, start, Path(scratch), progress.tick)
                metric = task.headline
                RecipeSearch(space, metric, budget_s, folder, journal, runner, progress).run()
    return journal, task


@contextmanager
def claimed(folder: Path, identity: dict[str, Any]) -> Iterator[Journal]:
    """Lock the folder and yield its journal. Raise InputError if it is another search's."""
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
        try:
            yield journal
        except KeyboardInterrupt:
            say("Stopped. The same command goes on from here.")
            raise
        except RunError as error:
            raise RunError(f"{error} The same command goes on from here.") from None
