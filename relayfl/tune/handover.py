"""The search runs in Flower's ServerApp. Its assignment and its progress pass through files."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from relayfl.terminal.console import progress_bar, say, shows_bars


@dataclass(frozen=True)
class Assignment:
    settings_json: str
    values: dict[str, list[Any]]
    task: str
    budget_s: float
    folder: str
    launched_s: float
    """By `time.time`."""


def progress_file(assignment_file: Path) -> Path:
    return assignment_file.with_name("progress.jsonl")


class Note(NamedTuple):
    elapsed_s: float
    doing: str
    news: str
    is_last: bool


class Reporter:
    def __init__(self, path: Path, elapsed_s: float) -> None:
        self._path, self._doing = path, ""
        self._began_s = time.monotonic() - elapsed_s

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began_s

    def show(self, doing: str) -> None:
        self._doing = doing
        self.tell()

    def tell(self, news: str = "", is_last: bool = False) -> None:
        """Without news, it shows that the search is alive."""
        with self._path.open("a") as file:
            print(json.dumps(Note(self.elapsed_s, self._doing, news, is_last)), file=file)


class SearchProgress:
    """The launcher's side: a line for each piece of news, and a bar on a terminal."""

    def __init__(self, path: Path, budget_s: float) -> None:
        self._file, self._unfinished = path.open("a+"), ""
        self._file.seek(0)
        self._bar, self._budget_s = progress_bar(), round(budget_s)
        self._task = self._bar.add_task("seconds", total=self._budget_s, detail="starting Flower")
        self.finished = False

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
        if shows_bars():
            self._bar.stop()

    def refresh(self) -> bool:
        """True if the search has moved on."""
        *lines, self._unfinished = (self._unfinished + self._file.read()).split("\n")
        for note in (Note(*json.loads(line)) for line in lines):
            done_s = min(note.elapsed_s, self._budget_s)
            self._bar.update(self._task, completed=done_s, detail=note.doing)
            if note.news:
                say(f"{note.elapsed_s / 60:4.1f} min  {note.news}")
            self.finished = note.is_last
        return bool(lines)
