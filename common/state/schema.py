"""What the ES has settled about the machines' data. With `data.on_nodes`, a run keeps it."""

from dataclasses import field
from typing import Annotated, Literal

from pydantic import Field

from common.settings.quantities import Whole, checked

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
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Each of a column's values is an input, after those of the numbers."""
    train_counts: tuple[Whole, ...] = ()
    test_counts: tuple[Whole, ...] = ()
    """The samples of each class."""
