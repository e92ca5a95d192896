"""Print progress and logs to stderr, and results to stdout. Users' text is never read as markup."""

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
    """Prefix every line and show no progress bars, for a job that shares the terminal."""
    global _prefix
    _prefix = prefix


def shows_bars() -> bool:
    return stderr.is_terminal and not _prefix


def say(message: str) -> None:
    """Print a message to stderr."""
    stderr.print("\n".join(_prefix + line for line in message.split("\n")))


class SayOnce(logging.Handler):
    """This log handler passes each distinct message on only once.

    A file may be read several times, and one round's advice may hold for the next.
    """

    def __init__(self, write: Callable[[int, str], None]) -> None:
        super().__init__()
        self._write = write
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._seen:
            self._seen.add(message)
            self._write(record.levelno, message)


def _write(level: int, message: str) -> None:
    say(f"warning: {message}" if level >= logging.WARNING else message)


def show_logs() -> None:
    """Print relayfl's log to stderr, with each distinct message only once."""
    log.handlers = [SayOnce(_write)]
    log.propagate = False
    log.setLevel(logging.INFO)


class _Progress(Progress):
    def get_renderables(self) -> Iterable[RenderableType]:
        """Give each task's `detail` a line of its own, so that it takes no room from the bar."""
        yield from super().get_renderables()
        for task in self.tasks:
            if detail := task.fields.get("detail"):
                yield Text(detail, no_wrap=True, overflow="ellipsis")


def progress_bar() -> Progress:
    """Return a progress bar, which shows only on a terminal that no other job shares."""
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
    """Print rows to stdout as aligned columns."""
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
