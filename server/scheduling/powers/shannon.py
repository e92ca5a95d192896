"""Find the exact least-energy rates of a fixed tree under Shannon's rate.

A link's energy is convex in its airtime. So put a price λ (in watts) on airtime, let each link take
the rate that minimises (its power + λ) / rate, and find the λ that fills the slot.
"""

import math

import numpy as np

from common.arrays import Vector
from common.wireless.modem import LN2, Links

_MAX_STEPS = 200
_SLOT_TOLERANCE = 1e-10


def best_rate_nats(
    links: Links,
    overhead_w: Vector | float,
    top_nats: Vector,
    start: Vector | None = None,
    last_step: float = 1e-6,
) -> tuple[Vector, Vector]:
    """Return the rate x ≤ top that minimises (P(x) + overhead) / x, and dx / d(overhead).

    It solves x P'(x) - P(x) = overhead. The left side is convex and rising, so Newton's method
    converges from any start. Under perfect CSI the root is 1 + W0((a·overhead - 1) / e).
    """
    target = overhead_w * links.snr_per_w
    error = links.error_per_w / links.snr_per_w if links.error_per_w.any() else None
    if start is None:  # within about 10% of that closed form
        start = np.log1p(np.sqrt(2 * target) + target / (2.8 + 0.55 * np.log1p(target)))
    rate = np.minimum(start, top_nats)
    for _ in range(_MAX_STEPS):
        # a·P(x) and its first two derivatives.
        power = np.expm1(rate)
        slope = curve = power + 1
        if error is not None:
            scale = 1 / (1 - error * power)
            power, slope = power * scale, curve * scale**2
            curve = slope * (1 + 2 * error * curve * scale)
        steepness = rate * curve
        last = rate
        rate = np.minimum(rate - (rate * slope - power - target) / steepness, top_nats)
        # Convergence is quadratic: what is left is about the square of the last step.
        if np.abs(rate / last - 1).max(initial=0) < last_step:
            break
    return rate, (rate < top_nats) * links.snr_per_w / steepness


def exact_rates(
    links: Links,
    top_rate: Vector,
    size_s: Vector,
    slot_s: float,
    circuit_w: Vector,
    price_share: Vector,
) -> tuple[Vector, float]:
    """Return rates in bit/s/Hz and the price λ, for links that fit the slot at their top rates.

    A link's airtime is `size_s` / rate. Besides its radiated power it pays `circuit_w + price_share
    · λ`, both expressed as radiated watts.
    """
    top_nats, size_nats = top_rate * LN2, size_s * LN2
    aim_s = slot_s * (1 - 2 * _SLOT_TOLERANCE)  # never past the deadline, even by rounding
    if circuit_w.all():
        rate, _ = best_rate_nats(links, circuit_w, top_nats)
        if (size_nats / rate).sum() <= aim_s:
            return rate / LN2, 0.0

    # Start from the price at which a typical link would run at the mean rate.
    mean_nats = min(float(size_nats.sum()) / aim_s, float(top_nats.max()))
    typical = math.exp(np.log(links.snr_per_w * price_share).mean())
    price_w = math.exp(mean_nats) * mean_nats**2 / (2 + mean_nats) / typical
    low_w, high_w, start = 0.0, math.inf, None
    for _ in range(_MAX_STEPS):
        rate, response = best_rate_nats(links, circuit_w + price_share * price_w, top_nats, start)
        airtime_s = size_nats / rate
        total_s = float(airtime_s.sum())
        excess = math.log(total_s / aim_s)
        # d(rate) / d(log λ), and from it -d(log airtime) / d(log λ).
        response *= price_share * price_w
        elasticity = float((airtime_s / rate) @ response) / total_s
        if abs(excess) < _SLOT_TOLERANCE or (excess > 0 and elasticity == 0):
            break
        low_w, high_w = (price_w, high_w) if excess > 0 else (low_w, price_w)
        step = max(-5.0, min(5.0, excess / elasticity)) if elasticity else -5.0
        if not low_w < price_w * math.exp(step) < high_w:
            step = math.log(math.sqrt(low_w * high_w) / price_w)
        price_w *= math.exp(step)
        start = rate + response * step if abs(step) < 0.5 else None
    return rate / LN2, price_w
