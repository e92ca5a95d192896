"""Evaluate and record each round in the background, while the next one trains."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from common.arrays import Vector, Weights
from common.files import Row
from common.learning.models.flat import FlatModel
from server.engine.rounds import PlayedRound
from server.records.checkpoint import Checkpoint
from server.records.folder import RunFolder
from server.records.rows import RoundRows


class Recorder:
    def __init__(self, folder: RunFolder, model: FlatModel, is_last: Callable[[Row], bool]) -> None:
        self._is_last = is_last
        self._folder, self._model = folder, model
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[bool] | None = None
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
        self.reached_target()

    def reached_target(self) -> bool:
        """Wait until the last round is on disk, and say whether the run ends with it."""
        return self._pending.result() if self._pending else False

    def record(self, played: PlayedRound, after: Checkpoint) -> None:
        """Record a round in the background."""
        self.reached_target()
        self._pending = self._thread.submit(self._write, played, after)

    def _scores(self, weights: Weights, sums: Mapping[int, Vector]) -> Row:
        if not self._folder.manifest.nodes_score:
            return self._model.scores(self._model.data.test, weights)
        self._model.write(weights)
        counts = {
            "scored_machines": len(sums),
            "scored_samples": int(sum(s[0] for s in sums.values())),
        }
        if not sums:
            return counts | dict.fromkeys([*self._folder.facts["metrics"], "loss"])
        return counts | self._model.scores_of(np.sum([sums[n] for n in sorted(sums)], axis=0))

    def _write(self, played: PlayedRound, after: Checkpoint) -> bool:
        events, sums = list(played.events), played.outcome.sums
        scores = self._scores(after.weights, sums)
        was_diverged = self._diverged
        self._diverged = self._folder.has_diverged(scores)
        if self._diverged and not was_diverged:
            message = f"training has diverged, to a test loss of {scores['loss']:.3g}; "
            events.append(message + "lower train.learning_rate")
        rows = self._rows.of(played, scores, events)
        names, scoring_j = played.result.round.scenario.names, played.result.scoring.total_j
        rows["scores"] = [
            {"node": names[node], "samples": int(own[0]), "energy_j": scoring_j[node]}
            | self._model.scores_of(own)
            for node, own in sorted(sums.items())
        ]
        self._folder.commit(after, rows, self._model.saved())
        (row,) = rows["rounds"]
        if self._board:
            for column, value in row.items():
                if column != "round" and value is not None:
                    self._board.add_scalar(column, value, after.round)
            self._board.flush()
        return self._is_last(row)
