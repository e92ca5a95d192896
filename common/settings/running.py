"""These settings say how a run's processes behave, and what they record."""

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
    """This records how the user made their choices. Composing the settings fills it in."""

    given: tuple[str, ...] = field(default=(), compare=False)
    """These keys were set, even if only to their defaults. See `Settings.was_set`."""
    working_folder: str | None = None
    """Relative paths in the user's code start in this folder."""
    processors: tuple[Cpu, ...] = ()
    """These are the processors that the layout names, as their files described them."""
