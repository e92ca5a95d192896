"""What a round costs beside the uplink and the training, and how long it lasts."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Mask, Vector
from common.wireless.link import drawn_power_w
from common.wireless.modem import TOLERANCE, modem
from common.wireless.plan import ES, ChannelState, Plan
from server.round.scenario import Measurement, Scenario
from server.scheduling.powers.choice import choice


@dataclass(frozen=True)
class Overhead:
    energy_j: Vector
    """For each candidate: pilots, reports, the downlink and sleep."""
    duration_s: float
    sleep_j: float = 0
    """Of all that energy."""


def overhead(
    scenario: Scenario, measurement: Measurement, plan: Plan, worked: Mask, scoring_s: float
) -> Overhead:
    """`worked` are the participants that received the model."""
    settings, state, radio = scenario.settings, measurement.state, scenario.settings.radio
    part = plan.taking_part
    compute_s = float((state.cycles[part] / plan.cpu_hz[part]).max(initial=0)) + scoring_s
    if plan.ideal:
        return Overhead(np.zeros(len(state)), compute_s)

    pilot_w = drawn_power_w(settings.pilot_power_w, radio) * settings.csi.pilot_energy
    downlink_j, passing_s = _downlink(scenario, state, plan)
    before_s = scenario.downlink_s + passing_s + settings.stragglers.guard_ms / 1e3
    sounding_s = measurement.sounding_cost.seconds
    duration_s = before_s + compute_s + sounding_s + float(plan.airtime_s.sum())

    children_s = np.bincount(plan.parent.clip(0), plan.airtime_s * (plan.parent >= 0), len(state))
    awake_s = worked * (scenario.downlink_s + plan.airtime_s + children_s)
    energy_j = pilot_w * scenario.pilot_s + worked * downlink_j + measurement.sounding_cost.energy_j
    sleep_j = radio.sleep_w * (duration_s - awake_s)
    return Overhead(energy_j + sleep_j, duration_s, float(sleep_j.sum()))


def _downlink(scenario: Scenario, state: ChannelState, plan: Plan) -> tuple[Vector, float]:
    """What each node pays for the model, and the time that relays take to pass it on.

    A relay sends it once for all its children that listened in vain, as the weakest needs it.
    """
    radio = scenario.settings.radio
    energy_j = np.full(len(state), scenario.downlink_s * radio.receive_circuit_w)
    if not (scenario.settings.uplink.relay_overhead and scenario.downlink_s):
        return energy_j, 0
    sender = modem(radio, scenario.broadcast_bits)
    direct_s = sender.fastest_s(state.links(radio, (slice(None), ES)))
    deaf = np.flatnonzero((plan.parent >= 0) & (direct_s > scenario.downlink_s * (1 + TOLERANCE)))
    passing_s = 0.0
    for relay in np.unique(plan.parent[deaf]):
        children = deaf[plan.parent[deaf] == relay]
        links = state.links(radio, (children, relay))
        fastest_s = sender.fastest_s(links)
        weakest = links[np.lexsort((-links.snr_per_w, fastest_s))[-1:]]
        cheapest = choice(sender, weakest, np.ones(1), np.full(1, float(len(children))))
        limit_s = max(fastest_s.max(), scenario.downlink_s)
        power_w = cheapest.least_energy(np.ones(1), limit_s).power_w
        airtime_s = sender.packet_s / sender.rate_bps_hz(weakest, power_w).item()
        send_w, listen_w = (np.asarray(each).item() for each in sender.draws_w(weakest, power_w))
        energy_j[relay] += send_w * airtime_s
        energy_j[children] += listen_w * airtime_s
        passing_s += airtime_s
    return energy_j, passing_s
