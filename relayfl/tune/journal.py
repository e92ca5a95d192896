"""Keep all that a search has found in OUT/journal.json, from which it goes on after a stop."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from common.errors import InputError
from common.files import write_atomically
from common.settings import validated
from relayfl.tune.space import Point, Recipe

JOURNAL_FILE = "journal.json"
Ending = Literal["target", "energy", "rounds", "clock", "failure"]


@dataclass(frozen=True)
class Attempt:
    """This is the outcome of one run of a recipe on one seed."""

    seed: int
    ending: Ending
    energy_j: float = 0
    rounds: int = 0
    best_score: float | None = None
    wall_s: float = 0
    problem: str = ""

    @property
    def reached(self) -> bool:
        return self.ending == "target"


@dataclass(frozen=True)
class Trial:
    """This is the outcome of a recipe on the validation samples of up to three seeds."""

    recipe: Recipe
    point: Point
    attempts: list[Attempt]
    is_best: bool
    """This is true if it reached the target every time, on less energy than the best before it."""
    rank_j: float | None
    """This is the likely energy of a run to the target.

    It guides the search, and is never shown.
    """

    @property
    def mean_j(self) -> float:
        return fmean(attempt.energy_j for attempt in self.attempts)

    def spent_j(self, seeds: int) -> float:
        """Return the energy of the attempts on the first so many seeds."""
        return sum(attempt.energy_j for attempt in self.attempts[:seeds])


@dataclass
class Journal:
    """This is the state of a search: what it depends on, the time used, and every run's outcome."""

    identity: dict[str, Any]
    elapsed_s: float = 0
    searched_s: float = 0
    """This is the part of `elapsed_s` that the trials took."""
    trials: list[Trial] = field(default_factory=list)
    attempts: dict[str, Attempt] = field(default_factory=dict)
    """These are the runs outside the trials, by name."""

    @property
    def best(self) -> Trial | None:
        return next((trial for trial in reversed(self.trials) if trial.is_best), None)

    def check_name(self, recipe: Recipe, seed: int) -> str:
        """Return the name of a recipe's run on the test set, which is also its folder's."""
        return f"{self._label(recipe)}-seed{seed}"

    def reversal_name(self, recipe: Recipe, change: Recipe) -> str:
        """Return the name of the run that has the recipe without one of its changes."""
        ending = f"without {', '.join(change)}" if change else "as it is"
        return f"{self._label(recipe)} {ending}"

    def _label(self, recipe: Recipe) -> str:
        recipes = [trial.recipe for trial in self.trials]
        return f"trial{recipes.index(recipe) + 1}" if recipe else "start"

    def write(self, folder: Path) -> None:
        write_atomically(folder / JOURNAL_FILE, json.dumps(asdict(self), indent=1).encode())

    @classmethod
    def read(cls, folder: Path) -> "Journal":
        try:
            journal: Journal = validated(cls, json.loads((folder / JOURNAL_FILE).read_bytes()))
        except ValueError as error:
            raise InputError(f"{folder / JOURNAL_FILE} is damaged: {error}") from None
        return journal
