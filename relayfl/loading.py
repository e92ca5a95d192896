"""Define `relayfl.load`, which reads a run folder into Python."""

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
    """Holds the content of a run folder. `relayfl.run` and `relayfl.load` return one.

    Each table is a list of dicts, one for each row. docs/run-folder.md describes the columns.

    Attributes:
        folder: The path of the run folder.
        rounds: A row for each round, with its metrics, time and energy.
        model: The latest state dict, or NumPy arrays for `OverRelays`. It is empty until a round
            has ended.
        links: A row for each planned link in each round.
        nodes: A row for each node in each round, with its status and energy.
        events: What went wrong or changed during the run, such as a node that dropped out.
        floor: The name and position of each node, and last of the edge server.
        settings: The `Settings` of the run.
        scores: Each machine's own scores in each round. It is empty without `data.on_nodes`.
        baselines: The scores of training alone and centrally, if `report.baselines` is set.

    Example:
        >>> import relayfl
        >>> result = relayfl.load("outputs/pumps")  # doctest: +SKIP
        >>> losses = [row["loss"] for row in result.rounds]  # doctest: +SKIP
    """

    folder: Path
    rounds: list[Row] = field(repr=False)
    model: dict[str, Any] = field(repr=False)
    links: list[Row] = field(repr=False)
    nodes: list[Row] = field(repr=False)
    events: list[Row] = field(repr=False)
    floor: list[Row] = field(repr=False)
    settings: Settings = field(repr=False)
    scores: list[Row] = field(repr=False, default_factory=list)
    baselines: list[Row] = field(repr=False, default_factory=list)

    def predict(self, file: str | PathLike[str]) -> list[Row]:
        """Apply a model that was trained on tables to a new recording, as `relayfl predict` does.

        This runs the code that the run's `model.function` names, if that is set.

        Args:
            file: A table with the columns that the model was trained on, or a folder of them.

        Returns:
            A dict for each window. It has the `time` or `row` of the window's end, and `machine` if
            the file or folder names any. The answer is `prediction`, with `probability` for a
            class, or else `reconstruction_error`.

        Raises:
            InputError: The run was not trained on tables, or the file does not fit the model.

        Example:
            >>> import relayfl
            >>> rows = relayfl.load("outputs/pumps").predict("new/pump7.csv")  # doctest: +SKIP
            >>> latest = rows[-1]["prediction"]  # doctest: +SKIP
        """
        with own_packages(), undone_afterwards():
            from relayfl.predicting import predict  # only this needs torch

            return predict(RunFolder(self.folder), self.model, Path(expanded(str(Path(file)))))


def load(folder: str | PathLike[str]) -> Run:
    """Read a run folder, finished or not. This runs no code of the run's, and unpickles nothing.

    Args:
        folder: The path of the run folder, which holds config.yaml.

    Returns:
        A `Run` with the folder's tables, its settings and its latest model.

    Raises:
        InputError: The folder is no run folder, or a file in it is damaged.

    Example:
        >>> import relayfl
        >>> result = relayfl.load("outputs/pumps")  # doctest: +SKIP
        >>> weights = result.model  # doctest: +SKIP
    """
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
