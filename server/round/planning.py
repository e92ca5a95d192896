"""Plan a round, and work out what the emulated world does to the plan."""

import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask
from common.randomness import uniform
from common.settings import Settings
from common.wireless.plan import ES, ChannelState, Plan, children_first
from common.wireless.pricing import EnergyCost
from server.round.ledger import Ledger
from server.round.scenario import Measurement, Scenario
from server.scheduling.schedule import schedule

Planner = Callable[[ChannelState, Settings], tuple[Plan, EnergyCost]]


@dataclass(frozen=True)
class Round:
    """This is a round's plan, with the channel that it was made for.

    Masks are over the candidates.
    """

    scenario: Scenario
    measurement: Measurement
    plan: Plan
    cost: EnergyCost
    late: Mask
    """This marks the candidates whose training overruns the guard time."""
    lost: Mask
    """This marks the candidates that send faster than their true channel can carry."""
    solve_s: float

    @property
    def number(self) -> int:
        return self.measurement.state.round

    @property
    def nodes(self) -> Indices:
        return self.measurement.nodes

    @property
    def arrives(self) -> Mask:
        """Mark the candidates whose parent gets a packet. A late relay still forwards others'."""
        parent = self.plan.parent
        arrives = self.plan.taking_part & ~self.late & ~self.lost
        for node in children_first(parent):
            if arrives[node] and parent[node] != ES:
                arrives[parent[node]] = not self.lost[parent[node]]
        return arrives

    def samples_of(self, candidates: Iterable[int]) -> dict[int, int]:
        """Return the sample counts of these candidates, by node of the floor."""
        nodes = (int(self.nodes[candidate]) for candidate in candidates)
        return {node: int(self.scenario.samples[node]) for node in nodes}

    def parent_node(self, candidate: int) -> int:
        """Return a participant's parent as a node of the floor, or ES."""
        parent = self.plan.parent[candidate]
        return ES if parent == ES else int(self.nodes[parent])


def plan_round(
    scenario: Scenario,
    number: int,
    ledger: Ledger | None = None,
    offline: Collection[int] = (),
    drawn: Indices | None = None,
    planner: Planner = schedule,
) -> Round:
    """Measure the channel, plan, and draw who is late and whose packet is lost.

    `drawn` are the candidates, if they are not to come from `network.selection`.
    """
    settings = scenario.settings
    measurement = scenario.measure(number, ledger, offline, drawn)
    started_s = time.perf_counter()
    plan, cost = planner(measurement.state, settings)
    solve_s = time.perf_counter() - started_s

    chance = uniform(settings.seed, "delay", number, measurement.nodes)
    delay_ms = -settings.stragglers.mean_delay_ms * np.log(chance)
    late = plan.taking_part & (delay_ms > settings.stragglers.guard_ms)

    lost = np.zeros(len(late), bool)
    sender = np.flatnonzero(plan.taking_part)
    if settings.uplink.packet_loss and not plan.ideal:
        state, radio = measurement.state, settings.radio
        true_snr_per_w = measurement.true_gain[sender, plan.parent[sender]] / radio.noise_w
        links = state.uplinks(plan.parent, radio)
        lost[sender] = ~state.modem(radio).arrives(links, plan.power_w[sender], true_snr_per_w)
    return Round(scenario, measurement, plan, cost, late, lost, solve_s)
