"""From a tree to a plan: powers, airtimes and CPU frequencies."""

import numpy as np

from common.arrays import Indices, Vector
from common.settings import Radio, Settings
from common.wireless.link import power_for_rate_w, rate_bps_hz, top_rate_bps_hz
from common.wireless.plan import LEFT_OUT, ChannelState, Plan, packet_count
from server.scheduling.exact_power import exact_rates


def cpu_frequency_hz(state: ChannelState, parent: Indices, uplink_s: float) -> Vector:
    """The slowest clock that finishes before the uplink starts."""
    return (parent != LEFT_OUT) * state.cycles / (state.window_s - uplink_s)


def circuit_power_w(sender: Indices, receiver: Indices, weight: Vector, radio: Radio) -> Vector:
    """What links pay per second besides radiating, as the radiated power that costs as much.

    `weight` is the worth of a joule in each node's battery.
    """
    listening = (receiver >= 0) * weight[receiver] / weight[sender]
    return radio.efficiency * (radio.transmit_circuit_w + radio.receive_circuit_w * listening)


def least_energy_rates(
    state: ChannelState, parent: Indices, size_s: Vector, weight: Vector, radio: Radio
) -> tuple[Vector, float]:
    """The participants' rates that minimise weighted energy, and the price of airtime."""
    sender, links = np.flatnonzero(parent != LEFT_OUT), state.uplinks(parent, radio)
    return exact_rates(
        links,
        top_rate_bps_hz(links, radio),
        size_s,
        state.slot_s,
        circuit_power_w(sender, parent[sender], weight, radio),
        radio.efficiency / weight[sender],
    )


def allocate(
    state: ChannelState, parent: Indices, settings: Settings, aggregate: bool = True
) -> Plan:
    """Plan a tree that fits the slot at full power, with the powers of `scheduler.power`."""
    radio, method, note = settings.radio, settings.scheduler.power, ""
    links = state.uplinks(parent, radio)
    size_s = packet_count(parent, aggregate)[parent != LEFT_OUT] * state.packet_s(radio)
    if method == "max" or not len(size_s):
        return plan_with(state, parent, np.full(len(size_s), radio.max_power_w), radio, aggregate)
    if method == "spca":
        from server.scheduling.spca import SolverFailure, spca  # cvxpy is slow to import

        try:
            rate, _ = spca(links, size_s, state.slot_s, settings)
        except SolverFailure as failure:
            method, note = "exact", f"SPCA failed ({failure}); used exact powers"
    if method == "exact":
        rate, _ = least_energy_rates(state, parent, size_s, np.ones(len(state)), radio)
    return plan_with(state, parent, power_for_rate_w(links, rate, radio), radio, aggregate, note)


def plan_with(
    state: ChannelState,
    parent: Indices,
    participant_power_w: Vector,
    radio: Radio,
    aggregate: bool = True,
    note: str = "",
) -> Plan:
    sending = parent != LEFT_OUT
    power_w, airtime_s = np.zeros(len(state)), np.zeros(len(state))
    power_w[sending] = participant_power_w
    rate = rate_bps_hz(state.uplinks(parent, radio), participant_power_w, radio)
    airtime_s[sending] = packet_count(parent, aggregate)[sending] * state.packet_s(radio) / rate
    cpu_hz = cpu_frequency_hz(state, parent, float(airtime_s.sum()))
    return Plan(parent, power_w, airtime_s, cpu_hz, aggregate, note=note)
