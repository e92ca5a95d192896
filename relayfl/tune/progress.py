"""Show how a search is going, and keep its clock."""

import time

from rich.progress import Progress

from relayfl.terminal.console import say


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
