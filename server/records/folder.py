"""The run folder on disk. docs/run-folder.md describes the format."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import safetensors.numpy
import yaml
from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open

from common.arrays import Weights
from common.errors import InputError
from common.files import Row, csv_bytes, parse_csv, write_atomically, write_csv
from common.learning.task import TASKS, Task, app_task, has_diverged
from common.protocol.memory import MemoryStore
from common.settings import FORMAT_VERSION, Settings, changed, parse_settings
from server.optimizer import Moments
from server.round.ledger import Ledger
from server.round.scenario import Scenario

RUN_KEYS = ("format_version", "run")
"""The keys of config.yaml that are not settings."""
WRAPPED = "flower_app"
"""The runtime of a folder that `OverRelays` wrote, with someone else's model and metrics."""
_TABLES = {
    "rounds": "round {scores} participants relays airtime_s transmit_energy_j "
    "compute_energy_j wall_s train_loss overhead_energy_j planned planned_energy_j late lost "
    "empty_batteries es_received_bytes",
    "links": "round node parent gain_db power_w airtime_s energy_j delivered sent lost bits "
    "error_gain_db true_gain_db",
    "nodes": "round node status cpu_hz compute_energy_j radio_energy_j overhead_energy_j charge",
    "events": "round message",
}
_COMPARED = "one_hop_participants one_hop_energy_j optimal_participants optimal_energy_j"
_TEXT = ("node", "parent", "status", "message", "name")
_INPUTS = {"network.layout": "layout", "channel.file": "links"}
_LOCK_TIMEOUT_S = 15


@dataclass(frozen=True)
class Checkpoint:
    """All that the ES carries from one round to the next."""

    round: int
    weights: Weights
    moments: Moments
    ledger: Ledger


class RunFolder:
    def __init__(self, path: Path | str) -> None:
        self.path = Path(path).absolute()
        self.memory = MemoryStore(self.path / "memory")
        self._checkpoint = self.path / "checkpoint.safetensors"

    @staticmethod
    def check_free(path: Path, resumable: bool = True) -> None:
        ours = (
            "config.yaml",
            "model.pt",
            "model.npz",
            "floor.csv",
            "scaling.csv",
            "report.html",
            "checkpoint.safetensors",
        )
        for name in (*ours, *(f"{table}.csv" for table in _TABLES)):
            if os.path.lexists(path / name):
                raise InputError(
                    f"out={path} already has a {name}, and a run is never overwritten. "
                    f"Choose another folder{', or go on with `relayfl resume`' * resumable}."
                )

    @classmethod
    def create(
        cls, path: Path, scenario: Scenario, facts: Mapping[str, Any], scaling: Sequence[Row] = ()
    ) -> "RunFolder":
        folder, settings, is_own = cls(path), scenario.settings, facts.get("runtime") != WRAPPED
        columns = [metric.column for metric in _task_of(facts).metrics]
        scores, others = (f"{columns[0]} loss", columns[1:]) if is_own else ("", [])
        cls.check_free(path, is_own)
        try:
            path.mkdir(parents=True, exist_ok=True)
            trace = scenario.site.trace
            extras = {
                "rounds": " ".join([_COMPARED * settings.report.compare, *others, "duration_s"]),
                "links": "measured_pdr" * bool(trace and trace.always.pdr is not None),
            }
            for table, usual in _TABLES.items():
                header = f"{usual} {extras.get(table, '')}".format(scores=scores).split()
                with (path / f"{table}.csv").open("xb") as file:  # two runs may race for the folder
                    file.write(csv_bytes(header, [], header=True))
            sources = (settings.network.layout, settings.channel.file)
            for name, source in zip(_INPUTS.values(), sources, strict=True):
                if source:
                    (path / "inputs").mkdir(exist_ok=True)
                    shutil.copyfile(source, path / "inputs" / name)
            if scaling:
                write_csv(path / "scaling.csv", scaling)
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
        write_csv(self.path / "floor.csv", rows)
        values = asdict(scenario.settings)
        config = {"format_version": values["origin"].pop("format_version"), "run": dict(facts)}
        config |= values | {"out": str(self.path)}
        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        write_atomically(self.path / "config.yaml", text.encode())
        for cached in ("config", "task", "settings"):
            vars(self).pop(cached, None)

    @cached_property
    def config(self) -> dict[str, Any]:
        path = self.path / "config.yaml"
        try:
            config = yaml.safe_load(path.read_bytes())
        except OSError as error:
            raise InputError(
                f"{self.path} is no run folder: config.yaml: {error.strerror}"
            ) from None
        except yaml.YAMLError as error:
            raise InputError(f"{path}: {' '.join(str(error).split())}") from None
        if not isinstance(config, dict) or not all(key in config for key in RUN_KEYS):
            raise InputError(f"{path} was not written by a relayfl run")
        if config["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format_version {config['format_version']}: upgrade relayfl"
            )
        return config

    @property
    def facts(self) -> dict[str, Any]:
        """What was found out at the start: the run's id, its runtime and the update's size."""
        return dict(self.config["run"])

    @property
    def is_wrapped(self) -> bool:
        return self.facts.get("runtime") == WRAPPED

    @property
    def model_path(self) -> Path:
        return self.path / ("model.npz" if self.is_wrapped else "model.pt")

    @cached_property
    def task(self) -> Task:
        """With the metrics that this run's table has."""
        task = _task_of(self.facts)
        is_format_1 = self.config["format_version"] == 1
        return replace(task, metrics=task.metrics[:1]) if is_format_1 else task

    def has_diverged(self, row: Row) -> bool:
        return not self.is_wrapped and has_diverged(row["loss"], self.facts.get("initial_loss"))

    @cached_property
    def settings(self) -> Settings:
        """The run's settings, pointing at its own copies of the floor's files."""
        settings = parse_settings({k: v for k, v in self.config.items() if k not in RUN_KEYS})
        copies = {key: self.path / "inputs" / name for key, name in _INPUTS.items()}
        changes = {key: str(path) for key, path in copies.items() if path.exists()}
        return changed(settings, changes | {"origin.format_version": self.config["format_version"]})

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold this while playing the run. The system releases it if the holder dies."""
        if self.is_wrapped:
            raise InputError(
                f"{self.path} was written by relayfl.OverRelays and cannot be resumed: the model's "
                "code and the strategy's state are the app's. Run the app again, from model.npz"
            )
        lock = FileLock(self.path / ".lock", timeout=_LOCK_TIMEOUT_S)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{self.path} is in use by a run that is still going") from None
        try:
            yield
        finally:
            lock.release()

    def _progress(self) -> dict[str, int]:
        """The checkpoint's round, and the size that each table had then."""
        if not self._checkpoint.exists():
            return {"round": 0}
        try:
            with safe_open(self._checkpoint, "numpy") as file:
                return json.loads(file.metadata()["progress"])
        except (SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self._checkpoint} is damaged: {error}") from None

    def last_round(self) -> int:
        return self._progress()["round"]

    def _is_rewritten(self, table: str) -> bool:
        """An app's metric may first appear in any round, and then needs a column."""
        return table == "rounds" and self.is_wrapped

    def _committed(self, table: str, start: int = 0) -> bytes:
        size, path = self._progress().get(f"{table}_bytes"), self.path / f"{table}.csv"
        try:
            with path.open("rb") as file:
                if self._is_rewritten(table):
                    return file.read()[start:]
                size = size or len(file.readline())
                file.seek(start)
                content = file.read(max(size - start, 0))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        if start + len(content) < (size or 1):
            raise InputError(f"{path} is shorter than when it was checkpointed")
        return content

    def table(self, name: str) -> list[Row]:
        """The rows of finished rounds, even while the run is writing the next."""
        return next(self.follow(name))

    def follow(self, name: str) -> Iterator[list[Row]]:
        """A table as it grows: each step reads only the rows that are new."""
        path, header, position = self.path / f"{name}.csv", b"", 0
        try:
            while True:
                new = path.read_bytes() if name == "floor" else self._committed(name, position)
                yield parse_csv(header + new, _TEXT)
                header, position = header or new.partition(b"\n")[0] + b"\n", position + len(new)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is missing or was edited: {error}") from None

    def commit(self, checkpoint: Checkpoint, rows: Mapping[str, list[Row]], model: bytes) -> None:
        """Append a round. It counts only once the checkpoint, written last, is in place."""
        progress = {"round": checkpoint.round}
        for table in _TABLES:
            numbered = [{"round": checkpoint.round} | row for row in rows[table]]
            if self._is_rewritten(table):
                write_csv(self.path / f"{table}.csv", self.table(table) + numbered)
                continue
            with (self.path / f"{table}.csv").open("r+b") as file:
                columns = file.readline().decode().strip().split(",")
                file.seek(0, os.SEEK_END)
                file.write(csv_bytes(columns, numbered, header=False))
                file.flush()
                os.fsync(file.fileno())
                progress[f"{table}_bytes"] = file.tell()
        write_atomically(self.model_path, model)
        arrays = {"weights": checkpoint.weights} | checkpoint.ledger.arrays()
        arrays |= {f"moment.{name}": value for name, value in checkpoint.moments.items()}
        content = safetensors.numpy.save(arrays, {"progress": json.dumps(progress)})
        write_atomically(self._checkpoint, content)

    def roll_back(self) -> Checkpoint | None:
        """Drop what a broken run wrote after its last checkpoint, and return that checkpoint."""
        sizes = {table: len(self._committed(table)) for table in _TABLES}
        for table, size in sizes.items():
            os.truncate(self.path / f"{table}.csv", size)
        for draft in self.path.glob(".*.tmp"):
            draft.unlink()
        if not self._checkpoint.exists():
            return None
        arrays = safetensors.numpy.load(self._checkpoint.read_bytes())
        moments = {k.removeprefix("moment."): v for k, v in arrays.items() if "moment." in k}
        ledger = Ledger.from_arrays(arrays)
        return Checkpoint(self.last_round(), arrays["weights"], moments, ledger)

    def is_finished(self, rounds: list[Row] | None = None) -> bool:
        rounds = self.table("rounds") if rounds is None else rounds
        return bool(rounds) and self.is_last(rounds[-1])

    def is_last(self, row: Row) -> bool:
        """Whether the run ends with this row of rounds.csv."""
        target = self.settings.target_accuracy
        reached = any(metric.reaches(row, target) for metric in self.task.metrics[:1])
        return reached or row["round"] >= self.settings.rounds


def is_our_column(name: str) -> bool:
    """Whether an app's metric of this name would be mistaken for a column of rounds.csv."""
    return name in _TEXT or name in f"{_TABLES['rounds']} {_COMPARED} duration_s".split()


def _task_of(facts: Mapping[str, Any]) -> Task:
    if facts.get("runtime") == WRAPPED:
        return app_task(facts["metrics"])
    return TASKS[facts.get("task", "classification")]
