"""The processes of a run, and what they record."""

from dataclasses import field
from typing import Annotated

from pydantic import Field

from common.settings.agreement import Agreement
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
    """What a run's processes must know of how it began. The launcher sets these, not the user."""

    given: tuple[str, ...] = field(default=(), compare=False)
    """The keys that were set, even if to their defaults. See `Settings.was_set`."""
    working_folder: str | None = None
    """Where relative paths in the user's code start."""
    data_digest: str | None = None
    model_digest: str | None = None
    """Of what each process builds for itself, and so could get wrong."""
    agreement: Agreement | None = None
    processors: tuple[Cpu, ...] = ()
    """Those that the layout names, as their files were."""
    validates: bool = False
    """For `relayfl tune`: a part of the training data stands in for the test set."""
    # A run resumes under the rules that it began with, so an old folder may turn these off.
    converts_inputs: bool = True
    """PIL images become channels-first RGB or grey, and bytes that are no pixels stay unscaled."""
    keeps_frozen_parts: bool = True
    """What does not train is not sent, and stays in eval mode if its owner put it there."""
    screens_lone_samples: bool = True
    """A node with one sample is not scheduled if the model cannot train on that."""
    counts_every_layer: bool = True
    """FLOPs are right for grouped convolutions and for frozen attention."""
    distrusts_relays: bool = True
    """A node that keeps failing may not relay for a while."""
    reads_exports: bool = True
    """Else tables are read as format 2 did, and scaled by pooled rows, which rounds differently."""
