"""Colours that stay apart under colour blindness (Okabe and Ito's), and node placement."""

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
    return ring(len(floor.names)) if floor.position_m is None else floor.position_m[:, :2]


def ring(nodes: int) -> Matrix:
    """Stand-in places for a floor without positions: a circle, with the ES last and central."""
    angle = 2 * np.pi * np.arange(nodes) / nodes
    return np.vstack([np.column_stack([np.cos(angle), np.sin(angle)]), [0, 0]])
