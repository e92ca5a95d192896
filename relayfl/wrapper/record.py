"""Write a wrapped run's folder. Its metrics, sample counts and floor become known as it goes."""

import io
import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord

from common.errors import log
from common.files import Row
from relayfl.wrapper.contents import NUMPY
from relayfl.wrapper.workload import AppEstimate
from server.engine.rounds import PlayedRound
from server.records.checkpoint import Checkpoint
from server.records.folder import WRAPPED, RunFolder
from server.records.rows import RoundRows, is_our_column
from server.round.planning import Planner, Round


class Record:
    def __init__(
        self, path: Path, estimate: AppEstimate, planner: Planner, rounds: int, facts: Row
    ) -> None:
        """Prepare the record. `rounds` is the number of rounds that the app is expected to play."""
        RunFolder.check_free(path, resumable=False)
        self._path, self._estimate, self._rounds, self._facts = path, estimate, rounds, facts
        self._rows = RoundRows(planner)
        self._columns: dict[tuple[str, str], str] = {}
        self._described: object = None
        self.folder: RunFolder | None = None
        self._last: Round | None = None
        self._is_reported = True

    def commit(
        self,
        played: PlayedRound,
        metrics: Mapping[str, Mapping[str, Any]],
        events: list[str],
        model: ArrayRecord,
    ) -> None:
        """Write a round. `metrics` are the app's, by the prefix that their columns get."""
        round_ = played.result.round
        scores: Row = {"train_loss": None} if math.isnan(played.totals["train_loss"]) else {}
        for prefix, record in metrics.items():
            for name, value in record.items():
                if isinstance(value, Real):
                    scores[self._column(prefix, str(name))] = value
                else:
                    log.warning(
                        "The metric %s is no single number: rounds.csv leaves it out.", name
                    )
        rows = self._rows.of(played, scores, events)
        state = Checkpoint(round_.number, np.zeros(0, np.float32), {}, played.after)
        self._describe(round_).commit(state, rows, _npz(model))
        self._last, self._is_reported = round_, False

    def report_if_due(self) -> None:
        if self._last and self._last.number >= self._rounds:
            self._write_report()

    def end(self, is_whole: bool) -> None:
        """Finish the folder.

        An app may stop early by its own rule, and its run then counts as finished.
        """
        if self._last:
            self._rounds = self._last.number if is_whole else self._rounds
            self._describe(self._last)
        self._write_report()

    def _write_report(self) -> None:
        from relayfl.report.page import write_run_report  # only a run with `out` needs Plotly

        if self.folder and not self._is_reported:
            self._is_reported = True
            write_run_report(self.folder)
            log.info("The report is %s", self.folder.path / "report.html")

    def _column(self, prefix: str, name: str) -> str:
        if (prefix, name) not in self._columns:
            column = re.sub(r"\W+", "_", name) or "metric"
            column = column if column.startswith(prefix) else prefix + column
            while column in self._columns.values() or (
                is_our_column(column) and (prefix, column) != ("train_", "train_loss")
            ):
                column = f"app_{column}"
            self._columns[prefix, name] = column
        return self._columns[prefix, name]

    def _describe(self, round_: Round) -> RunFolder:
        scenario, estimate = round_.scenario, self._estimate
        settings = replace(scenario.settings, rounds=max(self._rounds, round_.number))
        scenario = scenario.with_settings(settings)
        # The server's own evaluation leads, then the nodes', then what training reported.
        ranked = sorted(self._columns, key=lambda key: (key[0], "loss" in key[1]))
        facts = self._facts | {
            "runtime": WRAPPED,
            "payload_bits": scenario.payload_bits,
            "update_bits": estimate.update_bits,
            "metrics": [self._columns[key] for key in ranked],
            "assumptions": list(estimate.assumptions.values()),
            "uncharged": estimate.assumptions.get("uncharged", ""),
        }
        samples = [estimate.samples.get(node) for node in range(len(scenario.names))]
        if self.folder is None:
            self.folder = RunFolder.create(self._path, scenario, facts)
        if (description := (facts, samples, settings)) != self._described:
            self.folder.describe(scenario, self.folder.facts | facts, samples)
            self._described = description
        return self.folder


def _npz(model: ArrayRecord) -> bytes:
    """Return the model as a .npz file.

    Flower already holds each array as the bytes of a .npy file.
    """
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in model.items():
            if array.stype == NUMPY:
                archive.writestr(f"{name}.npy", array.data)
            else:
                log.warning("model.npz leaves out %s, which is no NumPy array.", name)
    return content.getvalue()
