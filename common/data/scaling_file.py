"""Make a run's `Preprocessor`, write it as the rows of scaling.csv, and read it back."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from common.data.preprocessor import Preprocessor
from common.errors import InputError
from common.files import Row, parse_csv
from common.learning.task import REGRESSION
from common.settings import Data
from common.state.members import Member
from common.state.schema import DataSchema


def preprocessor_of(schema: DataSchema, data: Data, members: Sequence[Member] = ()) -> Preprocessor:
    """Return the preprocessor for a schema. For other data than tables, it has only the classes."""
    scales_target = schema.form.kind == "tables" and schema.task == REGRESSION.name
    return Preprocessor(
        task=schema.task,
        window=data.window,
        columns=schema.form.columns,
        units=schema.form.units,
        mean=schema.mean,
        std=schema.std,
        categories=schema.categories,
        hashes_levels=data.on_nodes,
        target_mean=schema.target_mean if scales_target else 0.0,
        target_std=schema.target_std if scales_target else 1.0,
        classes=schema.classes,
        class_counts=schema.train_counts,
        machines={member.name: asdict(member.scale) for member in members if member.scale.mean},
    )


def scaling_rows(stored: Preprocessor, data: Data) -> list[Row]:
    """Return the rows of scaling.csv, which docs/run-folder.md describes."""
    target = data.target or "label"
    columns = zip(stored.columns, stored.mean, stored.std, strict=True)
    rows: list[Row] = [{"column": name, "mean": mean, "std": std} for name, mean, std in columns]
    for row, unit in zip(rows, stored.units, strict=False):
        if unit:
            row["unit"] = unit
    for name, levels in stored.categories.items():
        rows += [{"column": name, "category": level} for level in levels]
    if stored.width and stored.task == REGRESSION.name:
        rows.append({"column": target, "mean": stored.target_mean, "std": stored.target_std})
    for number, value in enumerate(stored.classes):
        samples = stored.class_counts[number]
        rows.append({"column": target, "class": number, "value": value, "samples": samples})
    for machine, own in stored.machines.items():
        for name, mean in own["mean"].items():
            std = own["std"].get(name)
            rows.append({"column": name, "mean": mean, "std": std, "machine": machine})
    return rows


def read_preprocessor(path: Path, task: str, data: Data) -> Preprocessor:
    """Read the scaling.csv of a run on tables, whichever release wrote it."""
    try:
        table = parse_csv(path.read_bytes(), ("column", "unit", "category", "value", "machine"))
        rows = [{key: cell for key, cell in row.items() if cell not in ("", None)} for row in table]
        if not all(math.isfinite(row.get(key, 0)) for row in rows for key in ("mean", "std")):
            raise ValueError("a mean or a std is not finite")
        return _from_rows(rows, task, data)
    except (OSError, ValueError, LookupError, AttributeError, csv.Error) as error:
        raise InputError(f"{path} is missing or was edited: {error}") from None


def _from_rows(rows: list[Row], task: str, data: Data) -> Preprocessor:
    numbers = [row for row in rows if "mean" in row and "machine" not in row]
    target = numbers.pop() if task == REGRESSION.name else {"mean": 0.0, "std": 1.0}
    categories: dict[str, tuple[str, ...]] = {}
    machines: dict[str, dict[str, dict[str, float]]] = {}
    for row in rows:
        if "category" in row:
            categories[row["column"]] = (*categories.get(row["column"], ()), row["category"])
        if "machine" in row:
            own = machines.setdefault(row["machine"], {"mean": {}, "std": {}})
            for key in own.keys() & row.keys():
                own[key][row["column"]] = row[key]
    classes = tuple(row["value"] for row in rows if "class" in row)
    if all(re.fullmatch(r"-?\d+\.\d+", value) for value in classes):
        classes = tuple(map(float, classes))
    return Preprocessor(
        task=task,
        window=data.window,
        columns=tuple(row["column"] for row in numbers),
        units=tuple(row.get("unit", "") for row in numbers),
        mean=tuple(row["mean"] for row in numbers),
        std=tuple(row["std"] for row in numbers),
        categories=categories,
        hashes_levels=data.on_nodes,
        target_mean=target["mean"],
        target_std=target["std"],
        classes=classes,
        class_counts=tuple(row["samples"] for row in rows if "samples" in row),
        machines=machines,
    )
