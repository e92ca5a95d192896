"""Judge what a search came to. Every figure here is from fresh seeds and the test set."""

from dataclasses import dataclass
from statistics import fmean

from common.files import Row
from common.learning.task import Metric
from common.settings import Settings
from common.wording import counted, si
from relayfl.tune.journal import Attempt, Journal
from relayfl.tune.recipe import as_text, changes_in
from relayfl.tune.space import Recipe, fresh_seeds

REVERSAL_FACTOR = 2
"""A run with one change taken back ends once it has spent this many times the winner's energy."""
_NOTICEABLE = 1.15
"""One run differs from the next by about this much."""


def ending_of(attempt: Attempt, metric: Metric) -> str:
    """Return a few words on how a run ended."""
    spent = f"{si(attempt.energy_j, 'J')} in {counted(attempt.rounds, 'round')}"
    if attempt.reached:
        return spent
    if attempt.ending == "failure":
        return f"failed ({attempt.problem})"
    why = {"energy": "ended", "rounds": "out of rounds", "clock": "out of time"}[attempt.ending]
    score = metric.shown({metric.column: attempt.best_score})
    return f"{why} at {metric.label} {score}, after {spent}"


@dataclass(frozen=True)
class Side:
    """This is one side of the comparison: the winner's runs or the user's, by their
    folders' names.
    """

    runs: dict[str, Attempt]
    is_baseline: bool = False

    @property
    def reached(self) -> list[Attempt]:
        return [run for run in self.runs.values() if run.reached]

    @property
    def energy_j(self) -> float | None:
        """Return the energy for each run that reached the target, with what the others spent in
        vain.
        """
        runs = list(self.runs.values())
        if self.is_baseline:  # a slow computer must not make the gain look larger
            runs = [run for run in runs if run.ending != "clock"]
        spent_j = sum(run.energy_j for run in runs)
        return spent_j / len(self.reached) if self.reached else None

    def figures(self) -> Row:
        """Return the side's counts and range of energy, for the JSON result."""
        each_j = [run.energy_j for run in self.reached]
        return {
            "runs": len(self.runs),
            "reached": len(each_j),
            "least_energy_j": min(each_j, default=None),
            "most_energy_j": max(each_j, default=None),
        }

    def told(self) -> str:
        """Return the side's result in words."""
        often = f"reached the target on {len(self.reached)} of {counted(len(self.runs), 'seed')}"
        if late := sum(run.ending == "clock" for run in self.runs.values()):
            often += f" ({late} ran out of time; raise tune.minutes)"
        if self.energy_j is None:
            spent_j = fmean(run.energy_j for run in self.runs.values())
            return f"{often}, after {si(spent_j, 'J')} a run"
        each_j = [run.energy_j for run in self.reached]
        span = f"{si(min(each_j), 'J')} to {si(max(each_j), 'J')}"
        charged = len(self.runs) - late if self.is_baseline else len(self.runs)
        if len(each_j) < charged:
            span += " a run, and more for the misses"
        rounds = fmean(run.rounds for run in self.reached)
        return f"{si(self.energy_j, 'J')} ({span}) in {rounds:.0f} rounds; {often}"


class Verdict:
    """This compares the search's winner with the user's settings."""

    def __init__(self, journal: Journal, start: Settings, metric: Metric) -> None:
        self.journal, self.start, self.metric = journal, start, metric
        self.winner = journal.best.recipe if journal.best else {}
        """Return the best recipe of the trials. The check on the test set may yet turn it down."""
        self.baseline = Side(self._checks({}), is_baseline=True)
        self.tuned = Side(self._checks(self.winner) if self.winner else {})
        theirs = {run.seed: run for run in self.baseline.runs.values()}
        self.cheaper_seeds = sum(
            run.energy_j < theirs[run.seed].energy_j
            or theirs[run.seed].ending in ("rounds", "failure")
            for run in self.tuned.reached
        )
        ours_j, theirs_j = self.tuned.energy_j, self.baseline.energy_j
        is_cheaper = ours_j is not None and (theirs_j is None or ours_j < theirs_j)
        self.is_better = is_cheaper and 2 * self.cheaper_seeds > len(self.tuned.runs)
        """Return whether the winner took less energy, both in the mean and on most seeds."""
        self.chosen = self.tuned if self.is_better else self.baseline
        self.recipe = self.winner if self.is_better else {}

    def _checks(self, recipe: Recipe) -> dict[str, Attempt]:
        """Return a recipe's runs on the test set, on the seeds on which both sides have run."""
        name, attempts = self.journal.check_name, self.journal.attempts
        return {
            name(recipe, seed): attempts[name(recipe, seed)]
            for seed in fresh_seeds(self.start)
            if name({}, seed) in attempts and name(self.winner, seed) in attempts
        }

    def headline(self) -> str:
        """Return the verdict in a sentence or two."""
        goal = f"{self.metric.label} {self.start.target_accuracy:g}"
        ours, theirs = self.tuned, self.baseline
        if not (ours.reached or theirs.reached):
            if self.winner:
                return f"Nothing reached {goal} on the test set, only on validation samples."
            return f"Nothing reached {goal} reliably. {self._nearest_miss()}"
        if not self.winner:
            more = "" if self.journal.trials[2:] else " Raise tune.minutes."
            return (
                f"Nothing beat your settings in {counted(len(self.journal.trials), 'trial')}.{more}"
            )
        if not self.is_better:
            return "Nothing beat your settings: the search's best did not hold up on fresh seeds."
        assert ours.energy_j is not None
        text = f"The recipe reaches {goal} on {si(ours.energy_j, 'J')}"
        if theirs.energy_j is None:
            text += ". Your settings did not reach it within their rounds and time."
        else:
            factor = theirs.energy_j / ours.energy_j
            text += f", {factor:.{1 + (factor < 2)}f}× less than your settings."
        if misses := len(ours.runs) - len(ours.reached):
            text += f" But it missed the target on {misses} of {len(ours.runs)} fresh seeds."
        return text

    def _nearest_miss(self) -> str:
        attempts = [attempt for trial in self.journal.trials for attempt in trial.attempts]
        attempts += self.baseline.runs.values()
        scores = [attempt.best_score for attempt in attempts if attempt.best_score is not None]
        if not scores:
            return f"No run was scored. {next((a.problem for a in attempts if a.problem), '')}"
        best = max(scores, key=lambda score: self.metric.sign * score)
        trials = counted(len(self.journal.trials), "trial")
        return (
            f"The best {self.metric.label} in {trials} and your settings "
            f"was {self.metric.shown({self.metric.column: best})}. "
            "Ease target_accuracy, or raise tune.minutes or rounds."
        )

    def findings(self) -> dict[str, str]:
        """Return the lines that follow the headline, by topic."""
        found = {}
        if self.tuned.runs:
            found["Tuned" if self.is_better else "Search's best"] = self.tuned.told()
        if self.baseline.runs:
            found["Your settings"] = self.baseline.told()
        if self.is_better:
            found["Cheaper on"] = f"{self.cheaper_seeds} of {counted(len(self.tuned.runs), 'seed')}"
        trials, minutes = len(self.journal.trials), self.journal.elapsed_s / 60
        return found | {"Search": f"{counted(trials, 'trial')}; {minutes:.1f} minutes in all"}

    def what_mattered(self) -> list[Row]:
        """Return for each change the energy without it over that with it, the greatest first."""
        attempts, rows = self.journal.attempts, []
        whole = attempts.get(self.journal.reversal_name(self.recipe, {}))
        for change in changes_in(self.recipe):
            without = attempts.get(self.journal.reversal_name(self.recipe, change))
            factor, text = 0.0, "not tried, for lack of time"
            if whole and not whole.reached:
                text = "not tried, as the recipe missed the target on this seed"
            elif whole and without and without.reached:
                factor = without.energy_j / whole.energy_j
                text = f"{factor:.2f}× the energy"
                if 1 / _NOTICEABLE < factor < _NOTICEABLE:
                    text += ", which may be chance"
            elif whole and without:
                factor, text = float("inf"), ending_of(without, self.metric)
                if without.ending == "energy":
                    text = f"over {REVERSAL_FACTOR}× the energy"
            rows.append((factor, {"Change": as_text(change), "Without it": text}))
        return [row for _, row in sorted(rows, key=lambda pair: -pair[0])]
