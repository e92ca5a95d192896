"""Algorithm 3 sets transmit powers by sequential parametric convex approximation (SPCA)."""

import warnings

import cvxpy as cp
import numpy as np

from common.arrays import Vector
from common.settings import Settings
from common.wireless.modem import LN2, Links, power_for_rate_w, rate_bps_hz, top_rate_bps_hz


class SolverFailure(RuntimeError):
    """The conic solver returned no usable solution."""


def spca(
    links: Links, size_s: Vector, slot_s: float, settings: Settings
) -> tuple[Vector, list[float]]:
    """Return rates that fit the slot, and the radiated energy at the start and after each step.

    A link's airtime is `size_s` / rate. The links must fit the slot at their top rates.
    """
    radio, options = settings.radio, settings.scheduler
    top_rate = top_rate_bps_hz(links, radio)
    if (size_s / top_rate).sum() > slot_s * (1 - 1e-6):  # only full power fits
        return top_rate, []
    links = Links(_rounded(links.snr_per_w, np.floor), _rounded(links.error_per_w, np.ceil))
    top_rate = top_rate_bps_hz(links, radio)
    fastest_s = size_s / top_rate
    max_power_w = power_for_rate_w(links, top_rate, radio)
    spare_s = slot_s * (1 - 1e-10) - fastest_s.sum()

    def energy_j(rate: Vector) -> float:
        return float(power_for_rate_w(links, rate, radio) @ (size_s / rate))

    def filling_slot(extra_s: Vector) -> Vector:
        """Stretch or shrink the links' extra airtime, which absorbs the solver's tolerance."""
        return size_s / (fastest_s + extra_s * spare_s / extra_s.sum())

    rate = filling_slot(fastest_s)
    history = [energy_j(rate)]
    for _ in range(options.spca_iterations):
        power_w = power_for_rate_w(links, rate, radio)
        power_w = solve_p4(links, power_w, rate, max_power_w, size_s / slot_s)
        airtime_s = size_s / rate_bps_hz(links, power_w, radio)
        proposed = filling_slot(np.maximum(airtime_s - fastest_s, 0))
        history.append(energy_j(proposed))
        if history[-1] < history[-2]:
            rate = proposed
        if history[-2] - history[-1] < options.spca_tolerance * history[-2]:
            break
    return rate, history


def _rounded(values: Vector, direction: np.ufunc) -> Vector:
    """Round to 30 bits, in the direction that is safe.

    The optimum is flat, so the solver turns a change in the last bit of a gain into one in the
    fifth digit of a power. Without this, results would depend on the units of gain and noise.
    """
    mantissa, exponent = np.frexp(values)
    return np.ldexp(direction(mantissa * 2**30), exponent - 30)


def solve_p4(
    links: Links, power_w: Vector, rate: Vector, max_power_w: Vector, slot_share: Vector
) -> Vector:
    """Solve the paper's problem P4 around the current powers and rates; return the next powers.

    Every variable is divided by its current value, so that all are near 1 whatever the gains.
    """
    power, gamma, omega, q = (cp.Variable(len(rate)) for _ in range(4))
    energy = slot_share * power_w / rate
    signal = (links.snr_per_w + links.error_per_w) * power_w
    error = links.error_per_w * power_w
    # The difference-of-logs bound, less the current rate. Without error it is exact.
    received = 1 / (1 + signal) + cp.multiply(signal / (1 + signal), power)
    rate_gain_nats = cp.log(received) - cp.multiply(error / (1 + error), power - 1)
    problem = cp.Problem(
        cp.Minimize(energy / energy.sum() @ cp.inv_pos(q)),
        [
            2 * omega - power >= q,  # Ω: the tangent of ω² / P
            gamma >= cp.square(omega),
            (slot_share / rate) @ cp.inv_pos(gamma) <= 1,
            rate_gain_nats >= cp.multiply(rate * LN2, gamma - 1),
            power >= 0,
            cp.multiply(power_w / max_power_w, power) <= 1,
        ],
    )
    try:
        with warnings.catch_warnings():
            # An inaccurate solution is of use: the caller keeps it only if it saves energy.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError as failure:
        raise SolverFailure("Clarabel stopped without a solution") from failure
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or not (power.value > 0).all():
        raise SolverFailure(f"Clarabel ended with status {problem.status}")
    return np.minimum(power.value * power_w, max_power_w)
