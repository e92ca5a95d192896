"""List the rules that later releases changed. A run resumes under those that it began with."""

from common.settings.quantities import checked


@checked
class Rules:
    """All of these rules hold for a new run. `upgrades.py` turns some off for an old folder."""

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
    """Without this rule, tables are read as in format 2, and scaled by their pooled rows."""
