"""Define the members of a run: the machines that have data of their own."""

from dataclasses import field
from typing import Annotated

from pydantic import Field

from common.settings.quantities import Whole, checked


@checked
class Scale:
    """Holds one machine's mean and standard deviation by column. The fleet's fill any gaps."""

    mean: dict[str, float] = field(default_factory=dict)
    std: dict[str, float] = field(default_factory=dict)


@checked
class Member:
    """Names one machine, and says which of its samples belong to the run."""

    name: Annotated[str, Field(min_length=1, max_length=255)]
    train: Whole = 0
    test: Whole = 0
    left_out: Whole = 0
    """This is the number of samples with a missing value, or of a class that the schema lacks."""
    sizes: dict[str, Whole] = field(default_factory=dict)
    """This is the length of each file or set when the machine joined, by a hash of its name."""
    digest: str = ""
    """This is the hash of the machine's samples. It is empty until the machine has joined."""
    problem: Annotated[str, Field(max_length=1000)] = ""
    """The reason why the machine sits out, if it does."""
    across_gaps: Whole = 0
    """This is the number of windows that would span a gap in time."""
    scale: Scale = field(default_factory=Scale)
    """This is the machine's own scaling under `data.scaling=machine`, which `predict` needs."""
