"""Price what a round costs besides uplink and training: the downlink, pilots, sleep and scoring."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.arrays import Mask, Vector
from common.wireless.modem import TOLERANCE, drawn_power_w
from common.wireless.plan import ES
from common.wireless.pricing import price_packet
from server.round.planning import Round
from server.round.workload import Transmission
from server.scheduling.powers.power_control import power_control


class Broadcast(NamedTuple):
    """This is one transmission from the ES, with its size and its duration."""

    bits: int
    seconds: float
    needed_by: Mask
    """This is a mask of the floor's nodes that need it."""


def broadcasts(round_: Round, behind: Mask) -> list[Broadcast]:
    """Return what the ES broadcasts in this round; nothing if the downlink is free.

    `behind` are the nodes that need the new model and lack the last one. A compressed change is of
    no use to them, so the whole model follows it. Round 1 sends only the whole model.
    """
    scenario = round_.scenario
    if not scenario.settings.downlink.rate_bps_hz:
        return []
    sent = list(scenario.downlink)
    if scenario.catch_up_bits and round_.number == 1:
        sent = [Transmission(scenario.catch_up_bits)]
    elif scenario.catch_up_bits and behind.any():
        sent.append(Transmission(scenario.catch_up_bits, tuple(np.flatnonzero(behind).tolist())))
    floor = np.arange(len(scenario.names))
    in_use = set(round_.nodes[round_.plan.taking_part].tolist()) | set(floor[behind].tolist())
    return [
        Broadcast(bits, scenario.broadcast_s(bits), np.isin(floor, floor if to is None else to))
        for bits, to in sent
        if to is None or in_use.intersection(to)
    ]


def downlink_cost(round_: Round, broadcast: Broadcast) -> tuple[Vector, float]:
    """Return what each candidate pays for a broadcast, and the time that relays take to repeat it.

    A relay repeats it once for all its children that could not decode it, at the rate and the power
    that the weakest of them needs.
    """
    state, plan, radio = round_.measurement.state, round_.plan, round_.scenario.settings.radio
    needs = broadcast.needed_by[round_.nodes]
    energy_j = needs * broadcast.seconds * radio.receive_circuit_w
    if not round_.scenario.settings.uplink.relay_overhead:
        return energy_j, 0
    sender = state.modem(radio, broadcast.bits)
    direct_s = sender.fastest_s(state.links(radio, (slice(None), ES)))
    too_far = direct_s > broadcast.seconds * (1 + TOLERANCE)
    deaf = np.flatnonzero(needs & (plan.parent >= 0) & too_far)
    passing_s = 0.0
    for relay in np.unique(plan.parent[deaf]):
        children = deaf[plan.parent[deaf] == relay]
        links = state.links(radio, (children, relay))
        fastest_s = sender.fastest_s(links)
        weakest = links[np.lexsort((-links.snr_per_w, fastest_s))[-1:]]
        cheapest = power_control(sender, weakest, np.ones(1), np.full(1, float(len(children))))
        limit_s = max(fastest_s.max(), broadcast.seconds)
        power_w = cheapest.least_energy(np.ones(1), limit_s).power_w
        packet = price_packet(sender, weakest, power_w)
        energy_j[relay] += packet.send_j
        energy_j[children] += packet.listen_j
        passing_s += packet.airtime_s
    return energy_j, passing_s


@dataclass(frozen=True)
class Overhead:
    """This holds a round's duration, and the radio's energy outside the uplink."""

    energy_j: Vector
    """This is what each candidate spends on pilots, reports, the downlink and sleep."""
    duration_s: float
    sleep_j: float = 0
    """This is the part of all that energy which is spent asleep."""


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


@dataclass(frozen=True)
class ScoringCost:
    """This is the cost of scoring for each node of the floor.

    Nodes that were not selected score too.
    """

    scored: Mask
    compute_j: Vector
    listen_j: Vector
    busy_s: Vector

    @property
    def total_j(self) -> Vector:
        return self.compute_j + self.listen_j


def scoring_cost(
    round_: Round, sent: Sequence[Broadcast], scored: Mask, worked: Mask
) -> ScoringCost:
    """Return the cost for the `scored` nodes, which run at the clock at which they would train.

    They listen to the round's broadcasts too, unless they are among the candidates that `worked`,
    which have paid for that already.
    """
    scenario, plan, state = round_.scenario, round_.plan, round_.measurement.state
    cpus, radio = scenario.processors, scenario.settings.radio
    cycles = scored * scenario.scoring_cycles
    window_s = max(state.window_s - state.access.uplink_s(plan.airtime_s), 1e-12)
    hz = np.maximum(scenario.cycles, cycles) / window_s
    hz = hz.clip(cpus.thriftiest_hz, cpus.max_hz)
    hz[round_.nodes[plan.taking_part]] = plan.cpu_hz[plan.taking_part]
    busy_s = np.divide(cycles, hz, out=np.zeros(len(hz)), where=cycles > 0)

    listens = scored & (not plan.ideal)
    listens[round_.nodes[worked]] = False
    listening_s = sum(broadcast.needed_by * broadcast.seconds for broadcast in sent)
    return ScoringCost(
        scored=scored,
        compute_j=cpus.energy_j(cycles, hz),
        listen_j=np.where(listens, listening_s * radio.receive_circuit_w, 0.0),
        busy_s=busy_s,
    )
