"""Progress and logs go to stderr, results to stdout. Users' text is never markup."""

import logging
import sys
from collections.abc import Iterable, Sequence

from rich.console import Console, RenderableType
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from common.files import Row, columns_of

stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: str) -> None:
    stderr.print(message)


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if message not in self._said:  # a file may be read more than once
            self._said.add(message)
            say(message)


def show_logs() -> None:
    for package in ("common", "server", "client", "relay", "relayfl"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [_Handler()], False
        logger.setLevel(logging.INFO)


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
        disable=not stderr.is_terminal,
        refresh_per_second=2,
        speed_estimate_period=600,
        redirect_stdout=False,
    )


def print_table(rows: Sequence[Row]) -> None:
    columns = columns_of(rows)
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        cells = (row.get(column) for column in columns)
        table.add_row(
            *("" if c is None else f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells)
        )
    # Wide, so that no cell is cut short.
    Console(file=sys.stdout, markup=False, highlight=False, emoji=False, width=1000).print(table)
