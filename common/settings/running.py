"""The processes of a run, and what they record."""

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

FORMAT_VERSION = 2
"""Of run folders."""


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

    format_version: Count = FORMAT_VERSION
    """A run keeps the rules of the format that it began in."""
    working_folder: str | None = None
    """Where relative paths in the user's code start."""
    data_digest: str | None = None
    model_digest: str | None = None
    """Of what each process builds for itself, and so could get wrong."""
