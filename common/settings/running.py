"""The processes of a run, and what they record."""

from dataclasses import field
from typing import Annotated

from pydantic import Field
from pydantic.dataclasses import dataclass

from common.settings.quantities import (
    STRICT,
    Count,
    Positive,
    Text,
    Unset,
)


@dataclass(frozen=True, config=STRICT)
class Runtime:
    workers: Annotated[Annotated[Count, Field(le=1024)] | None, Unset] = None
    ray_address: Text = None
    start_timeout_s: Positive = 180.0
    reply_timeout_s: Positive = 120.0
    child_timeout_s: Positive = 30.0


@dataclass(frozen=True, config=STRICT)
class Report:
    compare: bool = True
    tensorboard: bool = False


@dataclass(frozen=True, config=STRICT)
class Origin:
    """What a run's processes must know of how it began. The launcher sets these, not the user."""

    given: tuple[str, ...] = field(default=(), compare=False)
    """The keys that were set, even if to their defaults. See `Settings.was_set`."""
    working_folder: str | None = None
    """Where relative paths in the user's code start."""
    data_digest: str | None = None
    model_digest: str | None = None
    """Of what each process builds for itself, and so could get wrong."""
    # A run resumes under the rules that it began with, so an old folder may turn these off.
    converts_inputs: bool = True
    """PIL images become channels-first RGB or grey, and bytes that are no pixels stay unscaled."""
    keeps_frozen_parts: bool = True
    """What does not train is not sent, and stays in eval mode if its owner put it there."""
    screens_lone_samples: bool = True
    """A node with one sample is not scheduled if the model cannot train on that."""
