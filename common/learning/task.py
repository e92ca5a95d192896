"""What is learnt, and the figures that say how well. `objective.py` computes them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

TRIVIAL = "trivial_"
"""Before a metric's column: its value for the commonest class, or for the mean."""
_DIVERGED_FACTOR = 20


@dataclass(frozen=True)
class Metric:
    column: str
    label: str
    unit: str
    form: str
    sign: int
    """1 if more is better, -1 if less is, 0 if that is unknown."""

    @property
    def title(self) -> str:
        return self.label[0].upper() + self.label[1:]

    @property
    def axis(self) -> str:
        return f"test {self.label} ({self.unit})" if self.unit else self.label

    def shown(self, row: Mapping[str, Any]) -> str:
        """A round has no value if no machine scored it."""
        return "unknown" if row[self.column] is None else format(row[self.column], self.form)

    def reaches(self, row: Mapping[str, Any], target: float | None) -> bool:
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
        """The one that `target_accuracy` is a value of."""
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
    """Of someone else's Flower app, whose metrics are only names. There may be none."""
    metrics = (Metric(column, column.replace("_", " "), "", ".4g", 0) for column in columns)
    return Task("app", "the app's loss", tuple(metrics))


def has_diverged(loss: float, initial_loss: float | None) -> bool:
    """Test losses on skewed data can be several times the untrained model's, and recover."""
    return not loss <= _DIVERGED_FACTOR * max(abs(initial_loss or 100), 1)
