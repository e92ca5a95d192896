"""Turn a tree into a plan, by setting its powers, airtimes and CPU frequencies."""

from dataclasses import replace

import numpy as np

from common.arrays import Indices, Vector
from common.settings import Radio, Settings
from common.wireless.modem import power_for_rate_w
from common.wireless.plan import LEFT_OUT, ChannelState, Plan, packet_count
from server.scheduling.powers.power_control import PowerControl, power_control


def cpu_frequency_hz(state: ChannelState, parent: Indices, uplink_s: float) -> Vector:
    """Return each participant's clock: cycles / (window − uplink), but at least `least_hz`."""
    needed_hz = state.cycles / (state.window_s - uplink_s)
    return (parent != LEFT_OUT) * np.maximum(needed_hz, state.least_hz)


def hop_power_control(
    state: ChannelState, sender: Indices, receiver: Indices, weight: Vector, radio: Radio
) -> PowerControl:
    """Return the power control of these hops. `weight` is the worth of each battery's joule."""
    links = state.links(radio, (sender, receiver))
    return power_control(
        state.modem(radio), links, weight[sender], (receiver >= 0) * weight[receiver]
    )


def allocate(
    state: ChannelState, parent: Indices, settings: Settings, aggregate: bool = True
) -> Plan:
    """Plan a tree that fits the slot at full power, with the powers of `scheduler.power`."""
    radio, method, note = settings.radio, settings.power_method, ""
    sender = np.flatnonzero(parent != LEFT_OUT)
    packets = packet_count(parent, aggregate)[sender].astype(float)
    if method == "max" or not len(sender):
        return plan_with(state, parent, np.full(len(sender), radio.max_power_w), radio, aggregate)
    if method == "spca":
        # Here, because cvxpy is slow to import.
        from server.scheduling.paper.algorithm3_spca import SolverFailure, spca

        links = state.uplinks(parent, radio)
        try:
            rate, _ = spca(links, packets * state.packet_s(radio), state.slot_s, settings)
            return plan_with(state, parent, power_for_rate_w(links, rate, radio), radio, aggregate)
        except SolverFailure as failure:
            note = f"SPCA failed ({failure}); used exact powers"
    hops = hop_power_control(state, sender, parent[sender], np.ones(len(state)), radio)
    power_w = hops.least_energy(packets, state.slot_s).power_w
    return replace(plan_with(state, parent, power_w, radio, aggregate), note=note)


def plan_with(
    state: ChannelState, parent: Indices, sent_w: Vector, radio: Radio, aggregate: bool = True
) -> Plan:
    """Return the plan in which a tree's participants send at `sent_w`, as fast as they can."""
    sending = parent != LEFT_OUT
    power_w, airtime_s = np.zeros(len(state)), np.zeros(len(state))
    power_w[sending] = sent_w
    rate = state.modem(radio).rate_bps_hz(state.uplinks(parent, radio), sent_w)
    airtime_s[sending] = packet_count(parent, aggregate)[sending] * state.packet_s(radio) / rate
    cpu_hz = cpu_frequency_hz(state, parent, state.access.uplink_s(airtime_s))
    return Plan(parent, power_w, airtime_s, cpu_hz, aggregate)
