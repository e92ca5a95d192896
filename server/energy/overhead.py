"""What a round costs besides the uplink and the training, and how long it lasts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Mask, Vector
from common.wireless.link import drawn_power_w
from server.energy.downlink import Broadcast, downlink_cost
from server.round.planning import Round


@dataclass(frozen=True)
class Overhead:
    """A round's duration, and the radio's energy outside the uplink."""

    energy_j: Vector
    """What each candidate spends on pilots, reports, the downlink and sleep."""
    duration_s: float
    sleep_j: float = 0
    """The part of all that energy which is spent asleep."""


def overhead(
    round_: Round, sent: Sequence[Broadcast], worked: Mask, airtime_s: Vector, scoring_s: float
) -> Overhead:
    """Return a round's overhead, and its duration.

    That is the sum of downlink, guard time, computation, sounding and uplink. `worked` are the
    participants that received the model, and `airtime_s` are their slots.
    """
    scenario, measurement, plan = round_.scenario, round_.measurement, round_.plan
    settings, state, radio = scenario.settings, measurement.state, scenario.settings.radio
    part = plan.taking_part
    compute_s = float((state.cycles[part] / plan.cpu_hz[part]).max(initial=0)) + scoring_s
    if plan.ideal:
        return Overhead(np.zeros(len(state)), compute_s)

    downlink_j, listening_s = np.zeros((2, len(state)))
    downlink_s = 0.0
    for broadcast in sent:
        broadcast_j, passing_s = downlink_cost(round_, broadcast)
        downlink_j += broadcast_j
        listening_s += broadcast.needed_by[round_.nodes] * broadcast.seconds
        downlink_s += broadcast.seconds + passing_s
    before_s = downlink_s + settings.stragglers.guard_ms / 1e3
    sounding_s = measurement.sounding_cost.seconds
    duration_s = before_s + compute_s + sounding_s + state.access.uplink_s(airtime_s)

    pilot_w = drawn_power_w(settings.pilot_power_w, radio) * settings.csi.pilot_energy
    children_s = np.bincount(plan.parent.clip(0), airtime_s * (plan.parent >= 0), len(state))
    awake_s = worked * (listening_s + airtime_s + children_s)
    energy_j = pilot_w * scenario.pilot_s + worked * downlink_j + measurement.sounding_cost.energy_j
    sleep_j = radio.sleep_w * (duration_s - awake_s)
    return Overhead(energy_j + sleep_j, duration_s, float(sleep_j.sum()))
