"""Define the learning tasks and their metrics. `objective.py` computes the metrics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

TRIVIAL = "trivial_"
"""This prefix marks a metric of the trivial answer: the most common class, or the mean."""
_DIVERGED_FACTOR = 20


@dataclass(frozen=True)
class Metric:
    """This describes a metric: its column in rounds.csv, and how to label and format it."""

    column: str
    label: str
    unit: str
    form: str
    sign: int
    """This is 1 if more is better, -1 if less is better, and 0 if that is unknown."""

    @property
    def title(self) -> str:
        return self.label[0].upper() + self.label[1:]

    @property
    def axis(self) -> str:
        return f"test {self.label} ({self.unit})" if self.unit else self.label

    def shown(self, row: Mapping[str, Any], prefix: str = "") -> str:
        """Format the metric's value in a row, or that of `prefix` + its column.

        The value is "unknown" for a round that no machine scored.
        """
        value = row[prefix + self.column]
        return "unknown" if value is None else format(value, self.form)

    def reaches(self, row: Mapping[str, Any], target: float | None) -> bool:
        """Return whether the row's value is at least as good as the target."""
        if target is None or row[self.column] is None:
            return False
        return bool(self.sign * row[self.column] >= self.sign * target)


@dataclass(frozen=True)
class Task:
    name: str
    loss: str
    metrics: tuple[Metric, ...]

    @property
    def headline(self) -> Metric:
        """Return the main metric, to which `target_accuracy` applies."""
        return self.metrics[0]


ACCURACY = Metric("accuracy", "accuracy", "fraction", ".3f", 1)
MACRO_F1 = Metric("macro_f1", "macro F1", "fraction", ".3f", 1)
RMSE = Metric("rmse", "RMSE", "the target's unit", ".4g", -1)
CLASSIFICATION = Task("classification", "cross-entropy (nats)", (ACCURACY, MACRO_F1))
REGRESSION = Task("regression", "mean squared error", (RMSE,))
RECONSTRUCTION = Task(
    "reconstruction",
    "mean squared error",
    (Metric("rmse", "RMSE", "as the model sees its input", ".4g", -1),),
)
TASKS = {task.name: task for task in (CLASSIFICATION, REGRESSION, RECONSTRUCTION)}


def app_task(columns: Iterable[str]) -> Task:
    """Return the task of a wrapped Flower app. Its metrics, if it has any, are only names."""
    metrics = (Metric(column, column.replace("_", " "), "", ".4g", 0) for column in columns)
    return Task("app", "the app's loss", tuple(metrics))


def has_diverged(loss: float, initial_loss: float | None) -> bool:
    """Return whether the loss is NaN, or far above the untrained model's.

    The margin is wide, because a test loss on skewed data can be several times that and recover.
    """
    return not loss <= _DIVERGED_FACTOR * max(abs(initial_loss or 100), 1)
