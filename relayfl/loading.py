"""`relayfl.load`: a run folder's content in Python."""

import zipfile
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.files import Row
from common.settings import Settings
from common.user_code.modules import undone_afterwards
from relayfl.config.overrides import expanded
from relayfl.shadowing import own_packages
from server.records.folder import RunFolder


@dataclass(frozen=True)
class Run:
    """A run folder's content. Each table is a list of dicts; docs/run-folder.md has the columns."""

    folder: Path
    rounds: list[Row] = field(repr=False)
    model: dict[str, Any] = field(repr=False)
    """The latest state dict, of NumPy arrays for `OverRelays`; empty before a round has ended."""
    links: list[Row] = field(repr=False)
    nodes: list[Row] = field(repr=False)
    events: list[Row] = field(repr=False)
    floor: list[Row] = field(repr=False)
    settings: Settings = field(repr=False)
    scores: list[Row] = field(repr=False, default_factory=list)
    baselines: list[Row] = field(repr=False, default_factory=list)

    def predict(self, file: str | PathLike[str]) -> list[Row]:
        """For a run on tables: a row for each window of a recording, as `relayfl predict` writes.

        It runs the run's `model.function`, if that is set.
        """
        with own_packages(), undone_afterwards():
            from relayfl.predicting import predict  # only this needs torch

            return predict(RunFolder(self.folder), self.model, Path(expanded(str(Path(file)))))


def load(folder: str | PathLike[str]) -> Run:
    """Read a run folder, finished or not. It runs no code of the run's, and unpickles nothing."""
    run = RunFolder(expanded(str(Path(folder))))
    settings = run.settings
    tables = {name: run.rows(name) for name in (*run.tables, "floor")}
    model = _model_of(run) if tables["rounds"] else {}
    return Run(run.path, model=model, settings=settings, baselines=run.baselines(), **tables)


def _model_of(run: RunFolder) -> dict[str, Any]:
    if not run.is_wrapped:
        from server.records.model_file import read_state_dict  # only this needs torch

        return read_state_dict(run.model_path)
    try:
        with np.load(run.model_path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{run.model_path} is not the model that a run writes: {error}") from None
