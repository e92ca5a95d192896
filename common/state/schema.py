"""What the ES has settled about the machines' data. With `data.on_nodes`, a run keeps it."""

import math
from dataclasses import field
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from common.settings.quantities import Whole, checked, refuse

_MOST_VALUES = 10**7  # in one sample
Label = float | str


@checked
class SampleSpec:
    """What the samples of all machines have in common."""

    kind: Literal["tables", "images", "arrays"]
    shape: tuple[Whole, ...]
    target: Literal["none", "names", "integers", "numbers"]
    target_shape: tuple[Whole, ...] = ()
    columns: tuple[str, ...] = ()
    dtype: Annotated[str, Field(pattern=r"^(bool|u?int(8|16|32|64)|float32|complex64)$")] = (
        "float32"
    )
    from_pil: bool = False
    units: tuple[str, ...] = ()
    """Of the columns, where their cells state one."""

    @model_validator(mode="after")
    def _is_small(self) -> Self:
        size = max(math.prod(self.shape), math.prod(self.target_shape))
        refuse({f"a sample has over {_MOST_VALUES:,} values": size > _MOST_VALUES})
        return self


@checked
class Scale:
    """A machine's own, by column. The fleet's stands in for what it lacks."""

    mean: dict[str, float] = field(default_factory=dict)
    std: dict[str, float] = field(default_factory=dict)


@checked
class Member:
    """One machine, and which of its samples belong to the run."""

    name: Annotated[str, Field(min_length=1, max_length=255)]
    train: Whole = 0
    test: Whole = 0
    left_out: Whole = 0
    """Samples with a missing value, or of a class that was not agreed."""
    sizes: dict[str, Whole] = field(default_factory=dict)
    """The length of each file or set when the machine joined, by a hash of its name."""
    digest: str = ""
    """Of those samples. Empty until the machine has joined."""
    problem: Annotated[str, Field(max_length=1000)] = ""
    """Why it sits out."""
    across_gaps: Whole = 0
    """Windows that would span a gap in time."""
    scale: Scale = field(default_factory=Scale)
    """With `data.scaling=machine`, to predict with."""


@checked
class DataSchema:
    form: SampleSpec
    task: str
    classes: tuple[Label, ...] = ()
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    """Of each column, over the training parts."""
    target_mean: float = 0.0
    target_std: float = 1.0
    machines: tuple[Member, ...] = ()
    """In the floor's order."""
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Each of a column's values is an input, after those of the numbers."""
    train_counts: tuple[Whole, ...] = ()
    test_counts: tuple[Whole, ...] = ()
    """The samples of each class."""
