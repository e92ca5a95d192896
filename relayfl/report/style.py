"""Define the colours and node positions that all pictures share.

The palette is Okabe and Ito's, whose colours stay distinct under colour blindness.
"""

import numpy as np

from common.arrays import Matrix
from common.wireless.floor import Floor

PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
ROLE_COLOURS = {
    "child": PALETTE[0],
    "direct": PALETTE[2],
    "relay": PALETTE[1],
    "left out": PALETTE[7],
    "ES": PALETTE[6],
}


def plan_view(floor: Floor) -> Matrix:
    """Return the x and y of each machine, and then of the ES."""
    return ring(len(floor.names)) if floor.position_m is None else floor.position_m[:, :2]


def ring(nodes: int) -> Matrix:
    """Place the nodes of a floor without positions on a circle, with the ES last, at its centre."""
    angle = 2 * np.pi * np.arange(nodes) / nodes
    return np.vstack([np.column_stack([np.cos(angle), np.sin(angle)]), [0, 0]])
