"""Run tasks in several processes, and show their progress."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from joblib import Parallel, delayed

from common.errors import RunError, log
from relayfl.terminal.console import progress_bar, say, shows_bars

_LINE_EVERY_S = 15


def run_in_parallel(
    stage: str, tasks: Sequence[Callable[[], Any]], workers: int, done_before: int = 0
) -> list[Any]:
    """Run the tasks in up to `workers` processes, and return their results in order.

    `stage` labels the progress, which counts on from `done_before`.
    """
    if not tasks:
        return []
    # A worker that imports torch looks like a leak to joblib, which replaces it and goes on.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    pool = Parallel(min(workers, len(tasks)), "loky", "generator_unordered", batch_size=1)
    results: list[Any] = [None] * len(tasks)
    try:
        finished = pool(delayed(_run_task)(*each) for each in enumerate(tasks))
        for number, result in _with_progress(finished, stage, done_before, len(tasks)):
            results[number] = result
    except BrokenProcessPool:
        raise RunError("a worker died, perhaps out of memory; run again to go on") from None
    return results


def _run_task(number: int, task: Callable[[], Any]) -> tuple[int, Any]:
    if not log.hasHandlers():  # a worker; the launcher gave the warnings
        log.addHandler(logging.NullHandler())
    return number, task()


def _with_progress(items: Iterable[Any], stage: str, done_before: int, count: int) -> Iterator[Any]:
    """Yield `count` items, and show a bar on a terminal, or a line now and then elsewhere."""
    bar, total = progress_bar(), done_before + count
    task = bar.add_task(stage, total=total, completed=done_before, detail="")
    started_s = printed_s = time.monotonic()
    with bar:
        for done, item in enumerate(items, done_before + 1):
            yield item
            bar.advance(task)
            now_s = time.monotonic()
            if not shows_bars() and (now_s - printed_s > _LINE_EVERY_S or done in (1, total)):
                left_s = (now_s - started_s) / (done - done_before) * (total - done)
                remaining = f", about {left_s:.0f} s left" if 1 < done < total else ""
                say(f"{stage}: {done}/{total}{remaining}")
                printed_s = now_s
