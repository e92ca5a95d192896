"""The processes of a run, and what they record."""

from dataclasses import field
from typing import Annotated

from pydantic import Field

from common.settings.hardware import Cpu
from common.settings.quantities import Count, Maybe, Positive, checked


@checked
class Runtime:
    workers: Maybe[Annotated[Count, Field(le=1024)]] = None
    ray_address: Maybe[str] = None
    start_timeout_s: Positive = 180.0
    reply_timeout_s: Positive = 120.0
    child_timeout_s: Positive = 30.0


@checked
class Report:
    compare: bool = True
    tensorboard: bool = False
    baselines: bool = False


@checked
class Origin:
    """How the user made these choices. The code that composes the settings fills this in."""

    given: tuple[str, ...] = field(default=(), compare=False)
    """The keys that were set, even if to their defaults. See `Settings.was_set`."""
    working_folder: str | None = None
    """The folder in which relative paths in the user's code start."""
    processors: tuple[Cpu, ...] = ()
    """The processors that the layout names, as their files described them."""
