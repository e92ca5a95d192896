"""scaling.csv: all that a user of the trained model must know of its inputs and its target."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from common.errors import InputError
from common.files import Row
from common.learning.task import REGRESSION
from common.settings import Data
from common.state.members import Member, Scale
from common.state.schema import DataSchema, Label, SampleSpec


def shown(label: Label) -> str | float:
    """Class 1, not 1.0."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def scaling_rows(agreement: DataSchema, members: Sequence[Member], data: Data) -> list[Row]:
    form = agreement.form
    columns = zip(form.columns, agreement.mean, agreement.std, strict=True)
    rows: list[Row] = [{"column": name, "mean": mean, "std": std} for name, mean, std in columns]
    for row, unit in zip(rows, form.units, strict=False):
        if unit:
            row["unit"] = unit
    for name, levels in agreement.categories.items():
        rows += [{"column": name, "category": level} for level in levels]
    target = data.target or "label"
    if form.kind == "tables" and agreement.task == REGRESSION.name:
        rows.append({"column": target, "mean": agreement.target_mean, "std": agreement.target_std})
    for number, value in enumerate(agreement.classes):
        rows.append({"column": target, "class": number, "value": value})
        if agreement.train_counts:
            rows[-1]["samples"] = agreement.train_counts[number]
    for member in members:
        for name, mean in member.scale.mean.items():
            std = member.scale.std.get(name)
            rows.append({"column": name, "mean": mean, "std": std, "machine": member.name})
    return rows


def read_scaling(path: Path, task: str, data: Data) -> tuple[DataSchema, dict[str, Scale]]:
    """Of a run on tables, as far as predicting needs it."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = [
                {key: cell.removeprefix("'") for key, cell in row.items() if cell}
                for row in csv.DictReader(file)
            ]
        return _agreement(rows, task, data)
    except (OSError, ValueError, LookupError, AttributeError, csv.Error) as error:
        raise InputError(f"{path} is missing or was edited: {error}") from None


def _agreement(rows: list[Row], task: str, data: Data) -> tuple[DataSchema, dict[str, Scale]]:
    numbers = [row for row in rows if "mean" in row and "machine" not in row]
    target = numbers.pop() if task == REGRESSION.name else {"mean": 0, "std": 1}
    categories: dict[str, tuple[str, ...]] = {}
    scales: dict[str, Scale] = {}
    for row in rows:
        if "category" in row:
            categories[row["column"]] = (*categories.get(row["column"], ()), row["category"])
        if "machine" in row:
            scale = scales.setdefault(row["machine"], Scale())
            scale.mean[row["column"]] = float(row["mean"])
            if "std" in row:
                scale.std[row["column"]] = float(row["std"])
    classes: list[Label] = [row["value"] for row in rows if "class" in row]
    if all(re.fullmatch(r"-?\d+\.\d+", str(value)) for value in classes):
        classes = list(map(float, classes))
    form = SampleSpec(
        kind="tables",
        shape=(len(numbers) + sum(map(len, categories.values())), data.window),
        target="numbers",
        columns=tuple(row["column"] for row in numbers),
        units=tuple(row.get("unit", "") for row in numbers),
    )
    return DataSchema(
        form=form,
        task=task,
        classes=tuple(classes),
        mean=tuple(float(row["mean"]) for row in numbers),
        std=tuple(float(row["std"]) for row in numbers),
        target_mean=float(target["mean"]),
        target_std=float(target["std"]),
        categories=categories,
        train_counts=tuple(int(row["samples"]) for row in rows if "samples" in row),
    ), scales
