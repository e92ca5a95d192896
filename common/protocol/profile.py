"""Define all that a machine tells the ES about its data. docs/your-plant.md lists it for users."""

from dataclasses import field
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from common.settings.quantities import Whole, checked, refuse
from common.state.members import Member
from common.state.schema import Label, SampleSpec


@checked
class RunningStats:
    """Holds the count, mean and spread of some numbers. Those of two machines can be added."""

    count: Whole = 0
    mean: float = 0.0
    squares: float = 0.0
    """The sum of squares is about the mean, so that a large offset costs no precision."""

    @classmethod
    def of(cls, values: NDArray[Any], fewest: int = 1) -> "RunningStats":
        """Summarise the values that are not NaN. Fewer than `fewest` count as none."""
        given = values[~np.isnan(values)].astype(float)
        if len(given) < fewest:
            return cls()
        return cls(len(given), given.mean(), np.square(given - given.mean()).sum())

    def __add__(self, other: "RunningStats") -> "RunningStats":
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + step**2 * self.count * share
        return RunningStats(count, self.mean + step * share, squares)

    @property
    def varies(self) -> bool:
        return self._spread > 1e-9 * abs(self.mean)

    @property
    def std(self) -> float:
        """Return the standard deviation, or 1 if the numbers do not vary."""
        return self._spread if self.varies else 1.0

    @property
    def _spread(self) -> float:
        return float(np.sqrt(max(self.squares, 0) / max(self.count, 1)))


@checked
class Profile:
    """Describes a machine's data. Once there is a schema or a problem, it has only `member`."""

    member: Member
    form: SampleSpec | None = None
    values: tuple[Label, ...] | None = None
    """The target's distinct values, if they may be classes."""
    train_counts: tuple[Whole, ...] = ()
    test_counts: tuple[Whole, ...] = ()
    """This is the number of samples that have each of `values`."""
    columns: tuple[RunningStats, ...] = ()
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    target: RunningStats | None = None
    """These statistics, like the columns', are of the training part."""
    ignored: tuple[str, ...] = ()
    """These are the columns of `data.ignore` that the machine has."""
    clock: str = ""
    """This is the column that gives its rows their order."""
    notes: tuple[Annotated[str, Field(max_length=5000)], ...] = ()
    """Each note says what the machine has left out or assumed."""

    @model_validator(mode="after")
    def _fits_its_form(self) -> Self:
        if self.form:
            kind = str if self.form.target == "names" else float
            values_fit = all(isinstance(value, kind) for value in self.values or ())
            counts_fit = len(self.train_counts) == len(self.test_counts) == len(self.values or ())
            fits = values_fit and counts_fit and len(self.columns) == len(self.form.columns)
            refuse({"its values or its sums do not fit its form": not fits})
        return self
