"""Evaluate and record each round in the background, while the next one trains."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from common.files import Row
from common.learning.data.samples import Samples
from common.settings import Scheduler
from server.records.folder import Checkpoint, RunFolder
from server.round.ledger import Ledger
from server.round.planning import Planner, Round
from server.round.scenario import Scenario
from server.scheduling.schedule import schedule

if TYPE_CHECKING:  # `compare` does without torch
    from common.learning.models.flat import FlatModel


class Recorder:
    def __init__(
        self, folder: RunFolder, scenario: Scenario, model: "FlatModel", test: Samples
    ) -> None:
        self._folder, self._scenario, self._model, self._test = folder, scenario, model, test
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[Row] | None = None
        self._clock_s = time.monotonic()
        self._diverged = any(map(folder.has_diverged, folder.table("rounds")[-1:]))
        self._board = None
        if scenario.settings.report.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self._board = SummaryWriter(str(folder.path / "tensorboard"))

    def __enter__(self) -> None:
        self._clock_s = time.monotonic()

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

    def record(
        self, round_: Round, before: Ledger, after: Checkpoint, rows: dict[str, list[Row]]
    ) -> None:
        self._wait()
        self._pending = self._thread.submit(self._write, round_, before, after, rows)

    def _write(
        self, round_: Round, before: Ledger, after: Checkpoint, rows: dict[str, list[Row]]
    ) -> Row:
        scores = self._model.scores(self._test, after.weights)
        row = {"round": after.round} | scores | rows["rounds"][0]
        was_diverged, self._diverged = self._diverged, self._folder.has_diverged(row)
        if self._diverged and not was_diverged:
            message = f"training has diverged, to a test loss of {row['loss']:.3g}; "
            rows["events"].append({"message": message + "lower train.learning_rate"})
        if self._scenario.settings.report.compare:
            row |= compare(round_, before, self._scenario)
        # From one record to the next, so that the column adds up to the run's time.
        started_s, self._clock_s = self._clock_s, time.monotonic()
        row["wall_s"] = self._clock_s - started_s
        self._folder.commit(after, rows | {"rounds": [row]}, self._model.saved())
        if self._board:
            for column in row.keys() - {"round"}:
                self._board.add_scalar(column, row[column], after.round)
            self._board.flush()
        return row


def compare(round_: Round, ledger: Ledger, scenario: Scenario, planner: Planner = schedule) -> Row:
    """What one hop and `optimal` would have planned on this round's channel."""
    state = round_.measurement.state
    if scenario.settings.scheduler.name == "ris":  # they would not have the surface
        plain = replace(scenario, settings=replace(scenario.settings, scheduler=Scheduler()))
        absent = round_.measurement.sitting_out
        state = plain.measure(
            round_.number, ledger, absent, np.r_[round_.nodes, list(absent)].astype(int)
        ).state
    row: Row = {}
    for other in (
        Scheduler(name="one_hop", power="exact"),
        Scheduler(name="optimal", power="exact", max_hops=scenario.settings.scheduler.max_hops),
    ):
        name, settings = other.name, replace(scenario.settings, scheduler=other)
        if settings == scenario.settings:
            plan, bill = round_.plan, round_.bill
        else:
            plan, bill = planner(state, settings)
        row |= {f"{name}_participants": plan.participants, f"{name}_energy_j": bill.uplink_j}
    return row
