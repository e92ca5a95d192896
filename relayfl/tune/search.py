"""The search on validation samples; then the check on the test set, and which changes mattered."""

import math
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from common.files import Row
from common.learning.task import Metric
from common.wording import counted, si
from relayfl.tune import stages
from relayfl.tune.handover import Reporter
from relayfl.tune.journal import Attempt, Journal, Trial
from relayfl.tune.proposals import next_point
from relayfl.tune.recipe import as_text
from relayfl.tune.runner import Limits, Runner, projected_j
from relayfl.tune.space import Point, Recipe, Space
from relayfl.tune.verdict import ending_of

_BEHIND_FACTOR = 1.25
"""By how much a trial may trail the best on the seeds before its last."""
_SHARE_OF_ROUNDS = 2 / 3
"""A trial must reach the target with rounds to spare, for the seeds that need more."""
_LEAST_CHECK_S = 120


@dataclass(frozen=True)
class Search:
    space: Space
    metric: Metric
    budget_s: float
    folder: Path
    journal: Journal
    runner: Runner
    reporter: Reporter

    def run(self) -> None:
        self._try_the_start()
        while self._search_left_s() > 0:
            if (point := next_point(self.space, self.journal.trials)) is None:
                self.reporter.tell("Every recipe has been tried.")
                break
            self._race(point)
        if best := self.journal.best:
            self._check(best.recipe, stages.LEAST_FRESH_SEEDS, always=True)
            self._reverse_each_change(best.recipe)
            self._check(best.recipe, stages.FRESH_SEEDS, always=False)
        self._save()

    def _left_s(self) -> float:
        return self.budget_s - self.reporter.elapsed_s

    def _search_left_s(self) -> float:
        """What follows the search gets the time that it likely needs, but not over half."""
        if (best := self.journal.best) is None:
            return self._left_s()
        run_s = fmean(attempt.wall_s for attempt in best.attempts)
        check_s = stages.FRESH_SEEDS * (run_s + self.journal.trials[0].attempts[0].wall_s)
        reversals_s = run_s * (1 + 1.5 * len(list(stages.changes(best.recipe))))
        return self._left_s() - min(check_s + reversals_s, self.budget_s / 2)

    def _try_the_start(self) -> None:
        """On one seed, since it may take as long as ten trials. More minutes give it a new try."""
        limit_s = self.budget_s / 3
        before = [trial.attempts[0] for trial in self.journal.trials if not trial.recipe]
        if self.journal.best or (before and _stands(before[-1], limit_s)):
            return
        self.reporter.show("trying your settings")
        attempt = self._validate({}, 0, Limits(seconds=limit_s))
        self._add(Trial({}, None, [attempt], attempt.reached, None))

    def _race(self, point: Point) -> None:
        """Seed after seed, for as long as the recipe can still beat the best."""
        recipe, best, attempts = self.space.recipe(point), self.journal.best, list[Attempt]()
        rounds = math.ceil(_SHARE_OF_ROUNDS * self.space.start.rounds)
        so_far = f"; the best so far takes {si(best.mean_j, 'J')}" if best else ""
        self.reporter.show(f"trial {len(self.journal.trials) + 1}{so_far}")
        for number in range(stages.SEARCH_SEEDS):
            left_j = _allowance_j(best, number + 1) - sum(each.energy_j for each in attempts)
            limits = Limits(left_j, self._search_left_s())
            attempts.append(attempt := self._validate(recipe | {"rounds": rounds}, number, limits))
            if attempt.ending == "clock":
                return
            if not (is_ahead := attempt.reached and attempt.energy_j < left_j):
                break
        self._add(Trial(recipe, point, attempts, is_ahead, self._rank_j(attempts, best)))

    def _validate(self, changes: Row, number: int, limits: Limits) -> Attempt:
        seed = stages.seed_number(self.space.start, number)
        return self.runner.play(changes | {"origin.validates": True}, seed, limits)

    def _rank_j(self, attempts: list[Attempt], best: Trial | None) -> float | None:
        """Some seeds are harder than others, so a trial is ranked by the best on the same ones."""
        target = self.space.start.target_accuracy
        assert target is not None
        if attempts[-1].ending == "failure" or attempts[-1].best_score is None:
            return None
        mean_j = fmean(projected_j(a.energy_j, a.best_score, self.metric, target) for a in attempts)
        if best is None or not best.mean_j:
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
        what = as_text(trial.recipe) or "your settings"
        self.reporter.tell(f"trial {len(self.journal.trials)}: {outcome}: {what}")

    def _check(self, recipe: Recipe, seeds: int, always: bool) -> None:
        """The winner and the user's settings, each on the same fresh seeds."""
        limits, pair_s = Limits(seconds=max(self.budget_s / 4, _LEAST_CHECK_S)), 0.0
        for seed in stages.fresh_seeds(self.space.start)[:seeds]:
            pair = {stages.check_name(self.journal, own, seed): own for own in (recipe, {})}
            for name, own in pair.items():
                known = self.journal.attempts.get(name)
                if not (known and _stands(known, limits.seconds)):
                    if not always and name == next(iter(pair)) and pair_s > self._left_s():
                        return
                    self.reporter.show(f"checking on the test set: {name}")
                    attempt = self.runner.play(own, seed, limits, self.folder / "runs" / name)
                    self._keep(name, attempt)
            pair_s = sum(self.journal.attempts[name].wall_s for name in pair)

    def _reverse_each_change(self, recipe: Recipe) -> None:
        """On a new seed, since the winner has been lucky on those of the search."""
        most_j = math.inf
        for change in ({}, *stages.changes(recipe)) if recipe else ():
            name = stages.reversal_name(self.journal, recipe, change)
            if name not in self.journal.attempts:
                if self._left_s() <= 0:
                    return
                self.reporter.show(f"finding what mattered: {name}")
                rest = {key: value for key, value in recipe.items() if key not in change}
                attempt = self._validate(
                    rest, stages.SEARCH_SEEDS, Limits(most_j, self._left_s(), is_patient=True)
                )
                if attempt.ending == "clock":
                    return
                self._keep(name, attempt)
            if not change:
                if not self.journal.attempts[name].reached:
                    return
                most_j = stages.REVERSAL_FACTOR * self.journal.attempts[name].energy_j

    def _keep(self, name: str, attempt: Attempt) -> None:
        self.journal.attempts[name] = attempt
        self._save()
        self.reporter.tell(f"{name}: {ending_of(attempt, self.metric)}")

    def _save(self) -> None:
        self.journal.elapsed_s = self.reporter.elapsed_s
        self.journal.write(self.folder)


def _allowance_j(best: Trial | None, seeds: int) -> float:
    """What a trial may spend on its first seeds. It never gets more than the best took on all."""
    if best is None:
        return math.inf
    return min(_BEHIND_FACTOR * best.spent_j(seeds), best.spent_j(stages.SEARCH_SEEDS))


def _stands(attempt: Attempt, limit_s: float) -> bool:
    """Whether it would end alike if it were run again."""
    return attempt.ending != "clock" or attempt.wall_s >= limit_s
