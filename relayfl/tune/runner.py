"""Play one run after another on a Flower runtime that is already up, each within limits."""

import math
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from flwr.serverapp import Grid

from common.errors import InputError, TrainingError
from common.files import Row
from common.learning.models.building import load_model
from common.learning.task import Metric
from common.settings import Settings, changed
from common.state.manifest import Manifest
from relayfl.launch.prepare import prepare
from relayfl.tune.journal import Attempt, Ending
from server.app import serve
from server.energy.accounting import total_energy_j
from server.records.folder import RunFolder
from server.round.scenario import load_scenario

_ERROR_EXPONENT = 3
"""Halving a model's error is taken to cost eight times the energy."""
_HOPELESS_FACTOR = 3


@dataclass(frozen=True)
class Limits:
    """These are the energy and the wall time at which a run is ended before its target."""

    energy_j: float = math.inf
    seconds: float = math.inf
    is_patient: bool = False
    """A patient run goes on to the energy limit even if the target looks out of reach."""


def projected_j(spent_j: float, score: float | None, metric: Metric, target: float) -> float:
    """Return a rough guess of the energy to the target, to rank runs that ended before it."""
    if score is None:
        return math.inf
    ratio = (1 - score) / max(1 - target, 0.01) if metric.sign > 0 else score / target
    return spent_j * min(max(ratio, 1), 1e6) ** _ERROR_EXPONENT


@dataclass(frozen=True)
class Runner:
    """This plays recipes in a ServerApp. `call` is `Simulator.call`, and `tick` moves the bar."""

    call: Callable[..., Any]
    start: Settings
    scratch: Path
    tick: Callable[[], None]

    @cached_property
    def scoring_s(self) -> float:
        """Return the time that the test set takes in each round, with the untrained model."""
        model = load_model(load_scenario(self.start).manifest)
        started_s = time.monotonic()
        model.sums(model.data.test, model.read())
        return time.monotonic() - started_s

    def play(
        self,
        changes: Row,
        seed: int,
        limits: Limits,
        keep_in: Path | None = None,
        validates: bool = False,
    ) -> Attempt:
        """Play one run. A recipe that cannot run is a failed attempt; a broken runtime raises."""
        folder = RunFolder(keep_in or self.scratch / "trial")
        shutil.rmtree(folder.path, ignore_errors=True)
        play = partial(_play, self.start, changes | {"seed": seed}, validates, limits, folder.path)
        attempt: Attempt = self.call(play, folder, self.tick)
        return attempt


def _play(
    start: Settings, changes: Row, validates: bool, limits: Limits, path: Path, grid: Grid
) -> Attempt:
    """Play a run in the ServerApp, until it reaches the target or one of its limits."""
    started_s, attempt = time.monotonic(), Attempt(changes["seed"], "failure")

    def is_last(row: Row) -> bool:
        nonlocal attempt
        metric = folder.task.headline
        scores = [attempt.best_score, row[metric.column]]
        known = [score for score in scores if score is not None and math.isfinite(score)]
        attempt = replace(
            attempt,
            rounds=row["round"],
            energy_j=attempt.energy_j + total_energy_j(row),
            best_score=max(known, key=lambda score: metric.sign * score, default=None),
            wall_s=time.monotonic() - started_s,
        )
        ending = _ending(attempt, row, folder, limits)
        if ending:
            attempt = replace(attempt, ending=ending)
        return ending is not None

    try:
        settings = changed(start, changes | {"report.compare": False})
        folder = prepare(load_scenario(Manifest(settings, validates=validates)), path, "simulation")
        serve(grid, folder, is_last=is_last)
    except (InputError, TrainingError) as error:
        attempt = replace(attempt, problem=str(error))
    return replace(attempt, wall_s=time.monotonic() - started_s)


def _ending(so_far: Attempt, row: Row, folder: RunFolder, limits: Limits) -> Ending | None:
    """Return why the run ends with this row of rounds.csv, or None if it goes on."""
    metric, target = folder.task.headline, folder.settings.target_accuracy
    assert target is not None
    if metric.reaches(row, target):
        return "target"
    if row["loss"] is not None and not math.isfinite(row["loss"]):
        raise TrainingError("training diverged")
    most_j = limits.energy_j
    likely_j = projected_j(so_far.energy_j, so_far.best_score, metric, target)
    is_hopeless = so_far.energy_j > most_j / 2 and likely_j > _HOPELESS_FACTOR * most_j
    if so_far.energy_j > most_j or (is_hopeless and not limits.is_patient):
        return "energy"
    if so_far.rounds >= folder.settings.rounds:
        return "rounds"
    return "clock" if so_far.wall_s > limits.seconds else None
