"""Read and write a run folder. docs/run-folder.md describes the format."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

from common import files
from common.compat.floors import floor_reader
from common.compat.upgrades import upgraded_rows
from common.data.dataset import recorded_names
from common.errors import InputError
from common.files import Row, write_atomically, write_csv
from common.learning.task import TASKS, Task, app_task, has_diverged
from common.protocol.memory import MemoryStore
from common.settings import Settings, changed
from common.state.manifest import Manifest
from common.wireless.site import load_site
from server.records.checkpoint import Checkpoint, read_checkpoint, read_progress, write_checkpoint
from server.records.config import manifest_in, read_config, write_config
from server.records.rows import COLUMNS, TEXT_COLUMNS, headers
from server.round.scenario import Scenario, load_scenario

WRAPPED = "flower_app"
"""This runtime marks a folder that `OverRelays` wrote, with someone else's model and metrics."""
BASELINES_FILE, SCALING_FILE = "baselines.csv", "scaling.csv"
_INPUTS = {"network.layout": "layout", "channel.file": "links", "network.walls": "walls"}
_TABLES = (*COLUMNS, "scores")


class RunFolder:
    def __init__(self, path: Path | str) -> None:
        self.path = Path(path).absolute()
        self.memory = MemoryStore(self.path / "memory")
        self._checkpoint = self.path / "checkpoint.safetensors"

    @staticmethod
    def check_free(path: Path, resumable: bool = True) -> None:
        ours = "config.yaml model.pt model.npz floor.csv scaling.csv baselines.csv report.html"
        for name in (*ours.split(), "checkpoint.safetensors", *(f"{n}.csv" for n in _TABLES)):
            if os.path.lexists(path / name):
                resume_hint = ", or go on with `relayfl resume`" if resumable else ""
                raise InputError(
                    f"out={path} already has a {name}, and a run is never overwritten. "
                    f"Choose another folder{resume_hint}."
                )

    @classmethod
    def create(
        cls, path: Path, scenario: Scenario, facts: Mapping[str, Any], scaling: Sequence[Row] = ()
    ) -> "RunFolder":
        folder, settings = cls(path), scenario.settings
        is_own = facts["runtime"] != WRAPPED
        cls.check_free(path, is_own)
        try:
            path.mkdir(parents=True, exist_ok=True)
            for name, header in headers(scenario, facts["metrics"] if is_own else []).items():
                with (path / f"{name}.csv").open("xb") as file:  # two runs may race for the folder
                    file.write(files.csv_bytes(header, [], header=True))
            for key, name in _INPUTS.items():
                if source := attrgetter(key)(settings):
                    (path / "inputs").mkdir(exist_ok=True)
                    shutil.copyfile(source, path / "inputs" / name)
            if scaling:
                write_csv(path / SCALING_FILE, scaling)
            folder.describe(scenario, {"id": secrets.token_hex(8), **facts}, list(scenario.samples))
        except OSError as error:
            raise InputError(f"out={path}: cannot write there: {error.strerror}") from None
        return folder

    def describe(
        self, scenario: Scenario, facts: Mapping[str, Any], samples: Sequence[int | None]
    ) -> None:
        """Write floor.csv and config.yaml. A wrapped run does so again as it learns more."""
        floor = scenario.site.floor
        places = [()] * (len(floor.names) + 1) if floor.position_m is None else floor.position_m
        names, axes = (*floor.names, floor.name(-1)), ("x_m", "y_m", "z_m")
        rows = [
            {"name": name, "samples": count} | dict(zip(axes, place, strict=False))
            for name, count, place in zip(names, (*samples, 0), places, strict=True)
        ]
        if len(servers := scenario.settings.channel.servers) > 1:
            for row, via in zip(rows, scenario.site.via(scenario.settings), strict=False):
                row["access_point"] = servers[via]
                if floor.position_m is not None:
                    row["access_x_m"], row["access_y_m"] = floor.access_places[via, :2]
        write_csv(self.path / "floor.csv", rows)
        equipment = {"processors": scenario.error_factors, "batteries": scenario.has_batteries}
        write_config(self.path, scenario.manifest, {**facts, **equipment})
        for cached in ("config", "task", "manifest"):
            vars(self).pop(cached, None)

    def amend(self, manifest: Manifest) -> Scenario:
        """Record that a machine has joined or sits out. Returns the scenario from now on."""
        scenario = self.scenario(manifest)
        as_written = scenario.with_settings(manifest_in(self.config).settings)
        self.describe(as_written, self.facts, list(scenario.samples))
        return scenario

    @cached_property
    def config(self) -> dict[str, Any]:
        return read_config(self.path)

    @property
    def facts(self) -> dict[str, Any]:
        """Return what was found at the start: the run's id, its runtime and the update's size."""
        return dict(self.config["run"])

    @property
    def has_batteries(self) -> bool:
        return bool(self.facts["batteries"])

    @property
    def is_wrapped(self) -> bool:
        return self.facts.get("runtime") == WRAPPED

    @property
    def model_path(self) -> Path:
        return self.path / ("model.npz" if self.is_wrapped else "model.pt")

    @cached_property
    def task(self) -> Task:
        """Return the run's task, with the metrics that rounds.csv has."""
        if self.is_wrapped:
            return app_task(self.facts["metrics"])
        task = TASKS[self.facts["task"]]
        kept = tuple(metric for metric in task.metrics if metric.column in self.facts["metrics"])
        return replace(task, metrics=kept)

    def has_diverged(self, row: Row) -> bool:
        if self.is_wrapped or row["loss"] is None:
            return False
        return has_diverged(row["loss"], self.facts.get("initial_loss"))

    @cached_property
    def manifest(self) -> Manifest:
        """Return the run's manifest, whose settings point at its own copies of the
        floor's files.
        """
        written = manifest_in(self.config)
        copies = {key: self.path / "inputs" / name for key, name in _INPUTS.items()}
        changes = {key: str(path) for key, path in copies.items() if path.exists()}
        return replace(written, settings=changed(written.settings, changes))

    @property
    def settings(self) -> Settings:
        return self.manifest.settings

    def scenario(self, amended: Manifest | None = None) -> Scenario:
        """Load the scenario, under the physics that the run began with."""
        manifest = amended or self.manifest
        reader = floor_reader(self.config["format_version"])
        site = load_site(manifest.settings, recorded_names(manifest), reader)
        return load_scenario(manifest, site)

    @property
    def tables(self) -> tuple[str, ...]:
        """Return the names of the tables that grow with each round."""
        return _TABLES if self.manifest.nodes_score else tuple(COLUMNS)

    def locked(self) -> AbstractContextManager[None]:
        """Hold this while playing the run."""
        if self.is_wrapped:
            raise InputError(
                f"{self.path} was written by relayfl.OverRelays and cannot be resumed: the model's "
                "code and the strategy's state are the app's. Run the app again, from model.npz"
            )
        return files.locked(self.path, "a run")

    def last_round(self) -> int:
        return read_progress(self._checkpoint)["round"]

    def _is_rewritten(self, name: str) -> bool:
        """Return whether a table is written anew each time.

        An app's metric may first appear in any round, and then needs a column.
        """
        return name == "floor" or (name == "rounds" and self.is_wrapped)

    def _committed(self, name: str, start: int = 0) -> bytes:
        path = self.path / f"{name}.csv"
        if self._is_rewritten(name):
            return path.read_bytes()[start:]
        return files.read_up_to(path, start, read_progress(self._checkpoint).get(f"{name}_bytes"))

    def baselines(self) -> list[Row]:
        """Return the rows of `report.baselines`.

        Those of fewer rounds than the run now has do not count.
        """
        path = self.path / BASELINES_FILE
        try:
            rows = files.parse_csv(path.read_bytes(), TEXT_COLUMNS) if path.exists() else []
            return [row for row in rows if row["round"] == self.last_round()]
        except (OSError, ValueError, TypeError, LookupError) as error:
            raise InputError(f"{path} was edited: {error}") from None

    def rows(self, name: str) -> list[Row]:
        """Return a CSV file's rows for the finished rounds, even while the run is
        writing the next.
        """
        return next(self.follow(name))

    def follow(self, name: str) -> Iterator[list[Row]]:
        """Follow a CSV file as it grows. Each step reads and yields only the rows that are new."""
        header, position = b"", 0
        try:
            while True:
                new = self._committed(name, position)
                yield upgraded_rows(name, files.parse_csv(header + new, TEXT_COLUMNS))
                header = header or new.partition(b"\n")[0] + b"\n"
                position += len(new)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{self.path / name}.csv is missing or was edited: {error}") from None

    def commit(self, checkpoint: Checkpoint, rows: Mapping[str, list[Row]], model: bytes) -> None:
        """Append a round. It counts only once the checkpoint, written last, is in place."""
        sizes = {}
        for name in self.tables:
            numbered = [{"round": checkpoint.round} | row for row in rows[name]]
            if self._is_rewritten(name):
                write_csv(self.path / f"{name}.csv", self.rows(name) + numbered)
            else:
                sizes[f"{name}_bytes"] = files.append_csv(self.path / f"{name}.csv", numbered)
        write_atomically(self.model_path, model)
        write_checkpoint(self._checkpoint, checkpoint, sizes)

    def roll_back(self) -> Checkpoint | None:
        """Drop what a broken run wrote after its last checkpoint, and return that checkpoint."""
        sizes = {name: len(self._committed(name)) for name in self.tables}
        for name, size in sizes.items():
            os.truncate(self.path / f"{name}.csv", size)
        for draft in self.path.glob(".*.tmp"):
            draft.unlink()
        return read_checkpoint(self._checkpoint) if self._checkpoint.exists() else None

    def is_finished(self, rounds: list[Row] | None = None) -> bool:
        rounds = self.rows("rounds") if rounds is None else rounds
        return bool(rounds) and self.is_last(rounds[-1])

    def is_last(self, row: Row) -> bool:
        """Return whether the run ends with this row of rounds.csv."""
        target = self.settings.target_accuracy
        reached = any(metric.reaches(row, target) for metric in self.task.metrics[:1])
        return reached or row["round"] >= self.settings.rounds
