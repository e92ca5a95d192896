"""Run a search's stages: the trials, finding what mattered, and the check on the test set."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from rich.progress import Progress

from common.files import Row
from common.learning.task import Metric
from common.wording import counted, si
from relayfl.terminal.console import say
from relayfl.tune.journal import Attempt, Journal, Trial
from relayfl.tune.proposals import next_point
from relayfl.tune.recipe import as_text, changes_in
from relayfl.tune.runner import Limits, Runner, projected_j
from relayfl.tune.space import SEARCH_SEEDS, Point, Recipe, Space, fresh_seeds, seed_number
from relayfl.tune.verdict import REVERSAL_FACTOR, ending_of

_BEHIND_FACTOR = 1.25
"""A trial may trail the best by this factor on the seeds before its last."""
_AHEAD_FACTOR = 0.95
"""A smaller gain over three seeds is mostly luck."""
_SHARE_OF_ROUNDS = 2 / 3
"""A trial must reach the target with rounds to spare, for the seeds that need more."""
# Of the budget, however long the check takes.
_SHARE_OF_TRIALS, _SHARE_OF_REVERSALS = 1 / 4, 1 / 10
_LEAST_CHECK_S = 60
_LEAST_FRESH_SEEDS = 2
_SPARE_FACTOR = 1.2
"""Some seeds take more rounds than others."""


class SearchProgress:
    """A line for each piece of news and, on a terminal, a bar of the time that has been used.

    `elapsed_s` is the time that the search has taken before.
    """

    def __init__(self, bar: Progress, elapsed_s: float, budget_s: float) -> None:
        self._began_s = time.monotonic() - elapsed_s
        self._bar, self._budget_s = bar, round(budget_s)
        self._task = bar.add_task("seconds", total=self._budget_s, detail="starting Flower")

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began_s

    def tick(self) -> None:
        """Move the bar to the present."""
        self._bar.update(self._task, completed=min(self.elapsed_s, self._budget_s))

    def show(self, activity: str) -> None:
        """Say below the bar what the search is doing now."""
        self._bar.update(self._task, detail=activity)

    def tell(self, news: str) -> None:
        """Print a line of news, with the minutes that have passed."""
        say(f"{self.elapsed_s / 60:4.1f} min  {news}")


@dataclass(frozen=True)
class RecipeSearch:
    """This runs one search from start to end. It skips whatever its journal already has."""

    space: Space
    metric: Metric
    budget_s: float
    folder: Path
    journal: Journal
    runner: Runner
    progress: SearchProgress

    def run(self) -> None:
        seeds = fresh_seeds(self.space.start)
        self._check({}, seeds[0])  # it shows how long the other checks will take
        self._search()
        best = self.journal.best
        if best:
            self._reverse_each_change(best)
        if best or self._start.reached:
            for number, seed in enumerate(seeds):
                if number >= _LEAST_FRESH_SEEDS and self._check_s([seed]) > self._left_s():
                    break
                for recipe in (best.recipe, {}) if best else ({},):
                    self._check(recipe, seed)
        self._save()

    @property
    def _start(self) -> Attempt:
        """Return the first run of the user's own settings."""
        seed = fresh_seeds(self.space.start)[0]
        return self.journal.attempts[self.journal.check_name({}, seed)]

    def _left_s(self) -> float:
        return self.budget_s - self.progress.elapsed_s

    def _check_s(self, seeds: list[int]) -> float:
        """Return the time that the runs on these fresh seeds likely still need."""
        sides: list[tuple[Recipe, float]] = [({}, self._start.wall_s)]
        if best := self.journal.best:
            scoring_s = self.runner.scoring_s
            run_s = fmean(max(each.wall_s, each.rounds * scoring_s) for each in best.attempts)
            sides.append((best.recipe, run_s))
        return _SPARE_FACTOR * sum(
            run_s
            for recipe, run_s in sides
            for seed in seeds
            if self.journal.check_name(recipe, seed) not in self.journal.attempts
        )

    def _search_left_s(self) -> float:
        """Return the time left for trials, after what the later stages likely need."""
        later_s, seeds = 0.0, fresh_seeds(self.space.start)
        if self.journal.best or self._start.reached:
            later_s = self._check_s(seeds)
        if best := self.journal.best:
            run_s = fmean(attempt.wall_s for attempt in best.attempts)
            later_s += run_s * (1 + 1.5 * len(list(changes_in(best.recipe))))
        own_s = _SHARE_OF_TRIALS * self.budget_s - self.journal.searched_s
        return max(self._left_s() - later_s, own_s)

    def _search(self) -> None:
        while (left_s := self._search_left_s()) > 0:
            began_s = self.progress.elapsed_s
            if (point := next_point(self.space, self.journal.trials)) is None:
                self.progress.tell("Every recipe has been tried.")
                return
            trial = self._race(point, began_s + left_s)
            self.journal.searched_s += self.progress.elapsed_s - began_s
            if trial is None:
                return
            self._add(trial)

    def _race(self, point: Point, deadline_s: float) -> Trial | None:
        """Play a recipe seed by seed until it falls behind. Return None if time runs out."""
        recipe, best, attempts = self.space.recipe(point), self.journal.best, list[Attempt]()
        rounds = math.ceil(_SHARE_OF_ROUNDS * self.space.start.rounds)
        so_far = f"; the best so far takes {si(best.mean_j, 'J')}" if best else ""
        self.progress.show(f"trial {len(self.journal.trials) + 1}{so_far}")
        for number in range(SEARCH_SEEDS):
            left_j = self._allowance_j(number + 1) - sum(each.energy_j for each in attempts)
            limits = Limits(left_j, deadline_s - self.progress.elapsed_s)
            attempt = self._validate(recipe | {"rounds": rounds}, number, limits)
            attempts.append(attempt)
            if attempt.ending == "clock":
                return None
            is_ahead = attempt.reached and attempt.energy_j < left_j
            if not is_ahead:
                break
        return Trial(recipe, point, attempts, is_ahead, self._rank_j(attempts, best))

    def _allowance_j(self, seeds: int) -> float:
        """Return the energy that a trial may spend on its first so many seeds."""
        if best := self.journal.best:
            in_all_j = _AHEAD_FACTOR * best.spent_j(SEARCH_SEEDS)
            return min(_BEHIND_FACTOR * best.spent_j(seeds), in_all_j)
        return _BEHIND_FACTOR * seeds * self._start.energy_j if self._start.reached else math.inf

    def _validate(self, changes: Row, number: int, limits: Limits) -> Attempt:
        seed = seed_number(self.space.start, number)
        return self.runner.play(changes, seed, limits, validates=True)

    def _rank_j(self, attempts: list[Attempt], best: Trial | None) -> float | None:
        """Return a trial's likely energy, scaled by how hard its seeds were for the best."""
        target = self.space.start.target_accuracy
        assert target is not None
        if attempts[-1].ending == "failure" or attempts[-1].best_score is None:
            return None
        mean_j = fmean(projected_j(a.energy_j, a.best_score, self.metric, target) for a in attempts)
        if best is None or not best.spent_j(1):
            return mean_j
        return mean_j * best.mean_j * len(attempts) / best.spent_j(len(attempts))

    def _add(self, trial: Trial) -> None:
        self.journal.trials.append(trial)
        self._save()
        outcome = ending_of(trial.attempts[-1], self.metric)
        if trial.is_best:
            outcome = f"{si(trial.mean_j, 'J')}, the best so far"
        elif len(trial.attempts) > 1:
            outcome = f"no better, after {counted(len(trial.attempts), 'seed')}"
        self.progress.tell(f"trial {len(self.journal.trials)}: {outcome}: {as_text(trial.recipe)}")

    def _reverse_each_change(self, best: Trial) -> None:
        """Take back each change in turn, on a new seed, as the winner was lucky on the others."""
        check_s = self._check_s(fresh_seeds(self.space.start))
        own_s = max(self._left_s() - check_s, _SHARE_OF_REVERSALS * self.budget_s)
        deadline_s, most_j = self.progress.elapsed_s + own_s, math.inf
        for change in ({}, *changes_in(best.recipe)):
            name = self.journal.reversal_name(best.recipe, change)
            if name not in self.journal.attempts:
                self.progress.show(f"finding what mattered: {name}")
                rest = {key: value for key, value in best.recipe.items() if key not in change}
                limits = Limits(most_j, deadline_s - self.progress.elapsed_s, is_patient=True)
                attempt = self._validate(rest, SEARCH_SEEDS, limits)
                if attempt.ending == "clock":
                    return
                self._keep(name, attempt)
            if not change:
                if not self.journal.attempts[name].reached:
                    return
                most_j = REVERSAL_FACTOR * self.journal.attempts[name].energy_j

    def _check(self, recipe: Recipe, seed: int) -> None:
        """Play one run on the test set. With more minutes, one that timed out gets a new try."""
        name = self.journal.check_name(recipe, seed)
        limit_s = max(min(self.budget_s / 3, self._left_s()), _LEAST_CHECK_S)
        known = self.journal.attempts.get(name)
        if known is None or (known.ending == "clock" and known.wall_s < limit_s):
            self.progress.show(f"on the test set: {name}")
            path = self.folder / "runs" / name
            self._keep(name, self.runner.play(recipe, seed, Limits(seconds=limit_s), path))

    def _keep(self, name: str, attempt: Attempt) -> None:
        self.journal.attempts[name] = attempt
        self._save()
        self.progress.tell(f"{name}: {ending_of(attempt, self.metric)}")

    def _save(self) -> None:
        self.journal.elapsed_s = self.progress.elapsed_s
        self.journal.write(self.folder)
