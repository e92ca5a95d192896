"""Check a plan against the physics and price it, whichever scheduler made it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.arrays import Mask, Vector
from common.errors import PlanError
from common.settings import Settings
from common.wireless.modem import TOLERANCE, Links, Shannon
from common.wireless.plan import LEFT_OUT, ChannelState, Plan, depths, packet_count


@dataclass(frozen=True)
class EnergyCost:
    """This is the energy of a plan, with an entry for each candidate.

    Each node is billed for its link.
    """

    send_j: Vector
    listen_j: Vector
    """This is what the node's relay pays to receive it.

    The ES is on mains power, and pays nothing.
    """
    compute_j: Vector

    @property
    def uplink_j(self) -> float:
        """Return the energy of all links, at both of their ends."""
        return float((self.send_j + self.listen_j).sum())


class PacketCost(NamedTuple):
    """These are the size, the airtime and the two ends' energies of one packet."""

    bits: int
    airtime_s: float
    send_j: float
    listen_j: float


def price_packet(
    sender: Shannon, link: Links, power_w: Vector, has_listener: bool = True
) -> PacketCost:
    """Price one packet that the modem `sender` sends on `link` at `power_w`. Both have shape (1,).

    Its airtime is B / (W × rate), and each end pays its draw for that long. Without `has_listener`,
    as at the ES, receiving is free.
    """
    airtime_s = sender.packet_s / sender.rate_bps_hz(link, power_w).item()
    send_w, listen_w = (np.asarray(each).item() for each in sender.draws_w(link, power_w))
    listen_j = has_listener * listen_w * airtime_s
    return PacketCost(sender.bits, airtime_s, send_w * airtime_s, listen_j)


def price(plan: Plan, state: ChannelState, settings: Settings) -> EnergyCost:
    """Return a plan's energy, or raise PlanError if the plan cannot be carried out.

    Each node must keep to the radio's powers, carry its bits (airtime × rate × W ≥ packets × B),
    and finish training before the uplink starts. The uplink must fit `state.slot_s`.
    """
    radio, slack = settings.radio, 1 + TOLERANCE
    _check_tree(plan, len(state))
    sending = plan.taking_part & (not plan.ideal)
    silent = (plan.power_w == 0) & (plan.airtime_s == 0)
    _require(sending | silent, "has power or airtime but sends nothing")
    within_cap = (plan.power_w > 0) & (plan.power_w <= radio.max_power_w * slack)
    _require(~sending | within_cap, "has a power outside (0, radio.max_power_dbm]")
    _require(~sending | (plan.power_w * slack >= radio.min_power_w), "is below radio.min_power_dbm")
    if state.has_rates:
        at_full_power = plan.power_w * slack >= radio.max_power_w
        _require(
            ~sending | at_full_power, "is below radio.max_power_dbm, which measured rates need"
        )

    rate, send_w, listen_w = np.zeros((3, len(state)))
    if not plan.ideal:
        sender, links = state.modem(radio), state.uplinks(plan.parent, radio)
        rate[sending] = sender.rate_bps_hz(links, plan.power_w[sending])
        send_w[sending], listen_w[sending] = sender.draws_w(links, plan.power_w[sending])
    bits = packet_count(plan.parent, plan.aggregate) * state.payload_bits
    carried = plan.airtime_s * rate * radio.bandwidth_hz
    _require(~sending | (carried * slack >= bits), "has too little airtime for its payload")
    uplink_s = state.access.uplink_s(plan.airtime_s)
    if uplink_s > max(state.slot_s, 0) * slack:
        raise PlanError(f"the uplink takes {uplink_s:.6g} s of a {state.slot_s:.6g} s slot")

    cpus = state.cpus(settings.cpu)
    _require(plan.cpu_hz <= cpus.max_hz * slack, "runs faster than cpu.max_hz")
    done = plan.cpu_hz * (state.window_s - uplink_s) * slack >= state.cycles
    _require(~plan.taking_part | done, "does not finish computing before the uplink")
    fast_enough = plan.cpu_hz * slack >= cpus.slowest_hz
    _require(~plan.taking_part | fast_enough, "runs slower than the CPU can; see state.least_hz")
    return EnergyCost(
        send_j=send_w * plan.airtime_s,
        listen_j=(plan.parent >= 0) * listen_w * plan.airtime_s,
        compute_j=cpus.energy_j(plan.taking_part * state.cycles, plan.cpu_hz),
    )


def check_parents(parent: object, nodes: int) -> None:
    """Raise PlanError unless `parent` is a tree of so many nodes that leads to the ES."""
    if not isinstance(parent, np.ndarray) or parent.shape != (nodes,) or parent.dtype.kind != "i":
        raise PlanError(f"parent must be an array of {nodes} integers")
    _require((parent >= LEFT_OUT) & (parent < nodes), "has an unknown parent")
    _require(
        (parent == LEFT_OUT) | (depths(parent) > 0),
        "has no path to the ES: its relays form a loop, or one is left out",
    )


def _check_tree(plan: Plan, nodes: int) -> None:
    check_parents(plan.parent, nodes)
    for name in ("power_w", "airtime_s", "cpu_hz"):
        values = getattr(plan, name)
        if not isinstance(values, np.ndarray) or values.shape != (nodes,):
            raise PlanError(f"{name} must be an array of {nodes} numbers")
        _require(np.isfinite(values) & (values >= 0), f"has a negative or non-finite {name}")


def _require(holds: Mask, complaint: str) -> None:
    """Raise PlanError that names the first candidate for which a condition does not hold."""
    if not holds.all():
        raise PlanError(f"candidate {np.argmin(holds)} {complaint}")
