"""Model a reconfigurable intelligent surface (RIS) near the ES, as a baseline for relaying."""

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.randomness import generator
from common.settings import Settings
from common.wireless.channel.propagation import fading, gains_to, link_id
from common.wireless.floor import ES

_RIS = -2  # its number in link ids
_NEAREST_M, _FARTHEST_M = 2.0, 10.0


def reflected_amplitude(
    position_m: Matrix, nodes: Indices, round_: int, settings: Settings
) -> Vector:
    """Return the amplitude that a phase-aligned surface adds to each node's direct link |h|.

    It is Σ |node → element| |element → ES| over the elements. They are isotropic, share their
    large-scale loss and fade independently. The surface is mounted in sight of the ES, and its path
    is taken as flat whatever the delay spread.
    """
    seed, channel = settings.seed, settings.channel
    rng = generator(seed, "ris")
    radius_m = np.sqrt(rng.uniform(_NEAREST_M**2, _FARTHEST_M**2))
    angle = rng.uniform(0, 2 * np.pi)
    ris_m = position_m[ES] + radius_m * np.array([np.cos(angle), np.sin(angle), 0])
    element = np.arange(settings.scheduler.ris_elements) << 44

    def amplitude(ends: Indices, clear: bool) -> Matrix:
        link = link_id(ends, _RIS)
        gain, los = gains_to(seed, ends, position_m[ends], _RIS, ris_m, channel, clear)
        faded = fading(seed, link[:, None] + element, los[:, None], round_, channel)
        return np.sqrt(gain)[:, None] * np.abs(faded)

    return (amplitude(nodes, False) * amplitude(np.array([ES]), True)).sum(axis=1)
