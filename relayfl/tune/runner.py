"""Play one run after another on a Flower runtime that is already up, each within limits."""

import math
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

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
    energy_j: float = math.inf
    seconds: float = math.inf
    is_patient: bool = False
    """Go on to the energy limit, even if the target then looks out of reach."""


def projected_j(spent_j: float, score: float | None, metric: Metric, target: float) -> float:
    """A rough guess of the energy to the target, to rank runs that were ended before it."""
    if score is None:
        return math.inf
    ratio = (1 - score) / max(1 - target, 0.01) if metric.sign > 0 else score / target
    return spent_j * min(max(ratio, 1), 1e6) ** _ERROR_EXPONENT


class _Limited(RunFolder):
    """A run that also ends at its limits."""

    def __init__(
        self, path: Path, limits: Limits, started_s: float, beat: Callable[[], None]
    ) -> None:
        super().__init__(path)
        self._limits, self._started_s, self._beat = limits, started_s, beat
        self.ending: Ending | None = None
        self.energy_j = 0.0
        self.rounds = 0
        self.best_score: float | None = None

    def is_last(self, row: Row) -> bool:
        if row["round"] > self.rounds and not self.ending:
            self._count(row)
        return self.ending is not None

    def _count(self, row: Row) -> None:
        self.rounds = row["round"]
        self.energy_j += total_energy_j(row)
        metric = self.task.headline
        scores = [self.best_score, row[metric.column]]
        known = [score for score in scores if score is not None and math.isfinite(score)]
        self.best_score = max(known, key=lambda score: metric.sign * score, default=None)
        self.ending = self._ending(row)
        self._beat()

    def _ending(self, row: Row) -> Ending | None:
        metric, target = self.task.headline, self.settings.target_accuracy
        assert target is not None
        if metric.reaches(row, target):
            return "target"
        if row["loss"] is not None and not math.isfinite(row["loss"]):
            raise TrainingError("training diverged")
        most_j = self._limits.energy_j
        likely_j = projected_j(self.energy_j, self.best_score, metric, target)
        is_hopeless = self.energy_j > most_j / 2 and likely_j > _HOPELESS_FACTOR * most_j
        if self.energy_j > most_j or (is_hopeless and not self._limits.is_patient):
            return "energy"
        if self.rounds >= self.settings.rounds:
            return "rounds"
        if time.monotonic() - self._started_s > self._limits.seconds:
            return "clock"
        return None


@dataclass(frozen=True)
class Runner:
    grid: Grid
    start: Settings
    scratch: Path
    beat: Callable[[], None]
    """Called after each round."""

    @cached_property
    def scoring_s(self) -> float:
        """What the test set takes in each round. It is timed on the untrained model."""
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
        """A recipe that cannot be run is an attempt that failed. A runtime that fails raises."""
        started_s, path = time.monotonic(), keep_in or self.scratch / "trial"
        shutil.rmtree(path, ignore_errors=True)
        run, problem = _Limited(path, limits, started_s, self.beat), ""
        try:
            settings = changed(self.start, changes | {"seed": seed, "report.compare": False})
            prepare(load_scenario(Manifest(settings, validates=validates)), path, "simulation")
            serve(self.grid, run)
            for row in run.rows("rounds"):  # the strategy does not ask about the last one
                run.is_last(row)
        except (InputError, TrainingError) as error:
            problem = str(error)
        return Attempt(
            seed=seed,
            ending=run.ending or "failure",
            energy_j=run.energy_j,
            rounds=run.rounds,
            best_score=run.best_score,
            wall_s=time.monotonic() - started_s,
            problem=problem,
        )
