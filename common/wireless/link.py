"""Shannon's link budget: rate from power, and power from rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Vector
from common.settings import Radio

LN2 = math.log(2)


@dataclass(frozen=True)
class Links:
    """An array of links of any shape, with their gains divided by the noise power.

    `snr_per_w` is the paper's a, the estimated gain. `error_per_w` is its b, the error's variance.
    """

    snr_per_w: Vector
    error_per_w: Vector
    delivery: Any = 1.0
    """The share of frames that a survey saw arrive, for each link or for all."""

    def __getitem__(self, index: Any) -> "Links":
        delivery = self.delivery[index] if np.ndim(self.delivery) else self.delivery
        return Links(self.snr_per_w[index], self.error_per_w[index], delivery)


def rate_bps_hz(links: Links, power_w: Vector | float, radio: Radio) -> Vector:
    """Return log2(1 + P a / (1 + P b)), up to the radio's cap. Estimation error acts as noise."""
    sinr = power_w * links.snr_per_w / (1 + power_w * links.error_per_w)
    return np.minimum(np.log1p(sinr) / LN2, radio.max_rate_bps_hz or np.inf)


def top_rate_bps_hz(links: Links, radio: Radio) -> Vector:
    """Return each link's rate at full power."""
    return rate_bps_hz(links, radio.max_power_w, radio)


def power_for_rate_w(links: Links, rate: Vector, radio: Radio) -> Vector:
    """Return the least power that carries `rate`, which must not exceed the top rate.

    It is P = γ / (a − γ b), where γ = 2^rate − 1.
    """
    sinr = np.expm1(rate * LN2)
    power_w = sinr / (links.snr_per_w - sinr * links.error_per_w)
    return np.minimum(power_w, radio.max_power_w)  # rounding at the top rate


def drawn_power_w(power_w: Any, radio: Radio) -> Any:
    """Return the power that a sender's battery supplies while it radiates `power_w`."""
    return power_w / radio.efficiency + radio.transmit_circuit_w
