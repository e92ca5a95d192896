"""Evaluate and record each round in the background, while the next one trains."""

import time
from concurrent.futures import Future, ThreadPoolExecutor

from common.files import Row
from common.learning.models.flat import FlatModel
from server.records.checkpoint import Checkpoint
from server.records.folder import RunFolder
from server.records.rows import RoundRows
from server.round.driver import ClosedRound


class Recorder:
    def __init__(self, folder: RunFolder, model: FlatModel) -> None:
        self._folder, self._model = folder, model
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[Row] | None = None
        self._rows = RoundRows()
        self._diverged = any(map(folder.has_diverged, folder.rows("rounds")[-1:]))
        self._board = None
        if folder.settings.report.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self._board = SummaryWriter(str(folder.path / "tensorboard"))

    def __enter__(self) -> None:
        self._rows.clock_s = time.monotonic()

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        if self._board:
            self._board.close()
        self._wait()

    def _wait(self) -> Row | None:
        """The last round's row, once it is on disk. Raises whatever kept it from getting there."""
        return self._pending.result() if self._pending else None

    def reached_target(self) -> bool:
        row = self._wait()
        return row is not None and self._folder.is_last(row)

    def record(self, closed: ClosedRound, after: Checkpoint, events: list[str]) -> None:
        self._wait()
        self._pending = self._thread.submit(self._write, closed, after, events)

    def _write(self, closed: ClosedRound, after: Checkpoint, events: list[str]) -> Row:
        scores = self._model.scores(self._model.data.test, after.weights)
        was_diverged = self._diverged
        self._diverged = self._folder.has_diverged(scores)
        if self._diverged and not was_diverged:
            message = f"training has diverged, to a test loss of {scores['loss']:.3g}; "
            events.append(message + "lower train.learning_rate")
        rows = self._rows.of(closed, scores, events)
        self._folder.commit(after, rows, self._model.saved())
        (row,) = rows["rounds"]
        if self._board:
            for column in row.keys() - {"round"}:
                self._board.add_scalar(column, row[column], after.round)
            self._board.flush()
        return row
