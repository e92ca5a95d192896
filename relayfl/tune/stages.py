"""Say which seeds each stage of a search uses, and which changes it takes back together."""

from collections.abc import Iterator

from common.settings import Settings
from relayfl.tune.space import Recipe

SEARCH_SEEDS = 3
LEAST_FRESH_SEEDS, FRESH_SEEDS = 2, 5
REVERSAL_FACTOR = 2
"""A run with one change taken back ends once it has spent this many times the winner's energy."""


def seed_number(start: Settings, number: int) -> int:
    """Return a seed. The trials have the first ones, the reversals the next, the check the rest."""
    return (start.seed + number) % 2**63


def fresh_seeds(start: Settings) -> list[int]:
    """Return the seeds of the check on the test set, which no other stage has used."""
    return [seed_number(start, SEARCH_SEEDS + 1 + number) for number in range(FRESH_SEEDS)]


def changes(recipe: Recipe) -> Iterator[Recipe]:
    """Yield a recipe's changes key by key, but the server's together, as they are one choice."""
    server = {key: value for key, value in recipe.items() if key.startswith("server.")}
    yield from ({key: value} for key, value in recipe.items() if key not in server)
    if server:
        yield server
