"""Define the schema of the machines' data. A run with `data.on_nodes` keeps it in its manifest."""

from dataclasses import field
from typing import Annotated, Literal

from pydantic import Field

from common.settings.quantities import Whole, checked

Label = float | str


@checked
class SampleSpec:
    """Describes the shape and the type of one sample."""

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
    """This is each column's unit, which is empty unless its cells state one."""


@checked
class DataSchema:
    """Holds what all machines' data has in common: its samples, task, classes and scaling."""

    form: SampleSpec
    task: str
    classes: tuple[Label, ...] = ()
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    """The mean and the standard deviation of each column are taken over the training parts."""
    target_mean: float = 0.0
    target_std: float = 1.0
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Each of a column's values is an input, after those of the numbers."""
    train_counts: tuple[Whole, ...] = ()
    test_counts: tuple[Whole, ...] = ()
    """This is the number of samples in each class."""
