"""The seeds of each stage, and the names of the runs that follow the search."""

from collections.abc import Iterator

from common.settings import Settings
from relayfl.tune.journal import Attempt, Journal
from relayfl.tune.space import Recipe

SEARCH_SEEDS = 3
LEAST_FRESH_SEEDS, FRESH_SEEDS = 2, 5
REVERSAL_FACTOR = 2
"""A run with one change taken back ends once it has spent this many times the winner's energy."""


def seed_number(start: Settings, number: int) -> int:
    """The search has the first ones, the reversals have the next, and the rest are fresh."""
    return (start.seed + number) % 2**63


def fresh_seeds(start: Settings) -> list[int]:
    return [seed_number(start, SEARCH_SEEDS + 1 + number) for number in range(FRESH_SEEDS)]


def label(journal: Journal, recipe: Recipe) -> str:
    if not recipe:
        return "start"
    return f"trial{[trial.recipe for trial in journal.trials].index(recipe) + 1}"


def check_name(journal: Journal, recipe: Recipe, seed: int) -> str:
    """Also that of its run folder."""
    return f"{label(journal, recipe)}-seed{seed}"


def checks(journal: Journal, recipe: Recipe, start: Settings) -> dict[str, Attempt]:
    """Its runs on the test set, on the seeds that both the winner and the start have run on."""
    sides = [{}, journal.best.recipe] if journal.best else [{}]
    found = {}
    for seed in fresh_seeds(start):
        if all(check_name(journal, side, seed) in journal.attempts for side in sides):
            name = check_name(journal, recipe, seed)
            found[name] = journal.attempts[name]
    return found


def changes(recipe: Recipe) -> Iterator[Recipe]:
    """A key each, but the server's go together, as its rate means nothing without its optimiser."""
    server = {key: value for key, value in recipe.items() if key.startswith("server.")}
    yield from ({key: value} for key, value in recipe.items() if key not in server)
    if server:
        yield server


def reversal_name(journal: Journal, recipe: Recipe, change: Recipe) -> str:
    if not change:
        return f"{label(journal, recipe)} as it is"
    return f"{label(journal, recipe)} without {', '.join(change)}"
