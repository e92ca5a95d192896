"""Show a run's progress by following its folder."""

from typing import Self

from common.wording import counted, si
from relayfl.terminal.console import progress_bar, say, shows_bars
from server.records.folder import RunFolder


class RunProgress:
    """This shows a progress bar on a terminal, and prints a line for each round elsewhere."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._bar = folder, progress_bar()
        self._rounds, self._events = folder.follow("rounds"), folder.follow("events")
        next(self._events)  # a resumed run has shown those
        self._shown = len(next(self._rounds))
        self._total, self._nodes = folder.settings.rounds, folder.settings.network.nodes
        self._task = self._bar.add_task(
            "round", total=self._total, completed=self._shown, detail="starting Flower"
        )
        self.finished = False

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.stop()

    def refresh(self) -> bool:
        """Show the rounds that ended since the last call, and return whether the run is over."""
        if self._folder.last_round() <= self._shown:
            return self.finished
        rounds = next(self._rounds)
        for event in next(self._events):
            say(f"warning: round {event['round']}: {event['message']}")
        for row in rounds:
            scores = (f"{each.label} {each.shown(row)}" for each in self._folder.task.metrics)
            detail = (
                f"{', '.join(scores)}, {counted(row['participants'], 'participant')}, "
                f"{counted(row['relays'], 'relay')}, uplink {si(row['transmit_energy_j'], 'J')}"
            )
            if row.get("scored_machines", self._nodes) < self._nodes:
                detail += f"; scored on {row['scored_machines']} of {self._nodes} machines"
            self._bar.update(self._task, completed=row["round"], detail=detail)
            if not shows_bars():
                say(f"round {row['round']}/{self._total}: {detail}")
        self._shown, self.finished = self._shown + len(rounds), self._folder.is_finished(rounds)
        return self.finished
