"""Progress and logs go to stderr, results to stdout. Users' text is never markup."""

import logging
import sys
from collections.abc import Callable, Iterable, Sequence

from rich.console import Console, RenderableType
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from common.errors import log
from common.files import Row, columns_of

stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


_prefix = ""


def name_lines(prefix: str) -> None:
    """For a job that shares the terminal with others. It gets lines in place of a bar."""
    global _prefix
    _prefix = prefix


def shows_bars() -> bool:
    return stderr.is_terminal and not _prefix


def say(message: str) -> None:
    stderr.print("\n".join(_prefix + line for line in message.split("\n")))


class SayOnce(logging.Handler):
    """A file may be read more than once, and a round's advice may hold for the next."""

    def __init__(self, tell: Callable[[int, str], None]) -> None:
        super().__init__()
        self._tell = tell
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            self._tell(record.levelno, message)


def _tell(level: int, message: str) -> None:
    say(f"warning: {message}" if level >= logging.WARNING else message)


def show_logs() -> None:
    log.handlers = [SayOnce(_tell)]
    log.propagate = False
    log.setLevel(logging.INFO)


class _Progress(Progress):
    def get_renderables(self) -> Iterable[RenderableType]:
        """A task's `detail` has a line of its own, so that it takes no room from the bar."""
        yield from super().get_renderables()
        for task in self.tasks:
            if detail := task.fields.get("detail"):
                yield Text(detail, no_wrap=True, overflow="ellipsis")


def progress_bar() -> Progress:
    return _Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=40),
        MofNCompleteColumn(),
        TimeRemainingColumn(compact=True),
        console=stderr,
        disable=not shows_bars(),
        refresh_per_second=2,
        speed_estimate_period=600,
        redirect_stdout=False,
    )


def print_table(rows: Sequence[Row]) -> None:
    columns = columns_of(rows)
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(_cell(row.get(column)) for column in columns))
    # Wide, so that no cell is cut short.
    Console(file=sys.stdout, markup=False, highlight=False, emoji=False, width=1000).print(table)


def _cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
