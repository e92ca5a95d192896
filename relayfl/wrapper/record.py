"""A wrapped run's folder. Its metrics, sample counts and floor become known as it goes."""

import io
import logging
import math
import re
import time
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord
from flwr.common.constant import SType

from common.files import Row
from relayfl.wrapper.emulation import Emulation, Outcome
from server.records.folder import WRAPPED, Checkpoint, RunFolder, is_our_column
from server.records.recorder import compare

log = logging.getLogger(__name__)


class Record:
    def __init__(self, path: Path, emulation: Emulation, rounds: int, facts: Row) -> None:
        """The report is written after `rounds` rounds, and after each one beyond."""
        RunFolder.check_free(path, resumable=False)
        self._path, self._emulation, self._rounds, self._facts = path, emulation, rounds, facts
        self._columns: dict[tuple[str, str], str] = {}
        self._clock_s = time.monotonic()
        self._described: object = None
        self.folder: RunFolder | None = None
        self._is_reported = True

    def commit(
        self,
        outcome: Outcome,
        metrics: Mapping[str, Mapping[str, Any]],
        events: list[str],
        model: ArrayRecord,
    ) -> None:
        """`metrics` are the app's, by the prefix that their columns get."""
        round_, account, estimate = outcome.round, outcome.account, self._emulation.estimate
        row = {"round": round_.number} | account.totals
        row["train_loss"] = None if math.isnan(row["train_loss"]) else row["train_loss"]
        row["es_received_bytes"] = len(outcome.delivery.messages) * estimate.update_bits // 8
        for prefix, record in metrics.items():
            for name, value in record.items():
                if isinstance(value, list):
                    log.warning("The metric %s is a list, which rounds.csv leaves out.", name)
                else:
                    row[self._column(prefix, name)] = value
        if outcome.scenario.settings.report.compare:
            row |= compare(round_, outcome.before, outcome.scenario, self._emulation.schedule)
        started_s, self._clock_s = self._clock_s, time.monotonic()
        row["wall_s"] = self._clock_s - started_s

        folder = self._describe(outcome)
        rows = {"rounds": [row], "links": account.links, "nodes": account.nodes}
        rows["events"] = [{"message": event} for event in events]
        state = Checkpoint(round_.number, np.zeros(0, np.float32), {}, account.ledger)
        folder.commit(state, rows, _npz(model))
        self._is_reported = False
        if round_.number >= self._rounds:
            self.write_report()

    def write_report(self) -> None:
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

    def _describe(self, outcome: Outcome) -> RunFolder:
        scenario, estimate = outcome.scenario, self._emulation.estimate
        settings = replace(scenario.settings, rounds=max(self._rounds, outcome.round.number))
        scenario = replace(scenario, settings=settings)
        # The server's own evaluation leads, then the nodes', then what training reported.
        ranked = sorted(self._columns, key=lambda key: (key[0], "loss" in key[1]))
        facts = self._facts | {
            "runtime": WRAPPED,
            "payload_bits": scenario.payload_bits,
            "update_bits": estimate.update_bits,
            "metrics": [self._columns[key] for key in ranked],
            "assumptions": list(estimate.assumptions.values()),
        }
        samples = [estimate.samples.get(node) for node in range(len(scenario.names))]
        if self.folder is None:
            self.folder = RunFolder.create(self._path, scenario, facts)
        if (description := (facts, samples, settings)) != self._described:
            self.folder.describe(scenario, self.folder.facts | facts, samples)
            self._described = description
        return self.folder


def _npz(model: ArrayRecord) -> bytes:
    """Flower already holds each array as the bytes of a .npy file."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in model.items():
            if array.stype == SType.NUMPY:
                archive.writestr(f"{name}.npy", array.data)
            else:
                log.warning("model.npz leaves out %s, which is no NumPy array.", name)
    return content.getvalue()
