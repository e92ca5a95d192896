"""A planned round: the channel, the plan, and what the emulated world does to it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask
from common.randomness import uniform
from common.settings import Settings
from common.wireless.floor import ES
from common.wireless.plan import ChannelState, Plan, levels
from common.wireless.pricing import Bill
from server.round.ledger import Ledger
from server.round.scenario import Measurement, Scenario
from server.scheduling.schedule import schedule

Planner = Callable[[ChannelState, Settings], tuple[Plan, Bill]]


@dataclass(frozen=True)
class Round:
    measurement: Measurement
    plan: Plan
    bill: Bill
    late: Mask
    """Candidates whose training overruns the guard time."""
    lost: Mask
    """Candidates that send faster than their true channel can carry."""

    @property
    def number(self) -> int:
        return self.measurement.state.round

    @property
    def nodes(self) -> Indices:
        return self.measurement.nodes

    @property
    def arrives(self) -> Mask:
        """Candidates whose parent will get a packet. A late relay still forwards its children's."""
        parent, arrives = self.plan.parent, self.plan.taking_part & ~self.late & ~self.lost
        for level in reversed(levels(parent)):
            relays = parent[level[arrives[level]]]
            arrives[relays] = ~self.lost[relays]
        return arrives

    def parent_node(self, candidate: int) -> int:
        """A participant's parent as a node of the floor, or ES."""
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
    """`drawn` are the candidates, if they are not to come from `network.selection`."""
    settings = scenario.settings
    measurement = scenario.measure(number, ledger, offline, drawn)
    plan, bill = planner(measurement.state, settings)

    chance = uniform(settings.seed, "delay", number, measurement.nodes)
    delay_ms = -settings.stragglers.mean_delay_ms * np.log(chance)
    late = plan.taking_part & (delay_ms > settings.stragglers.guard_ms)

    lost, sender = np.zeros(len(late), bool), np.flatnonzero(plan.taking_part)
    if settings.uplink.packet_loss and not plan.ideal:
        state, radio = measurement.state, settings.radio
        true_snr_per_w = measurement.true_gain[sender, plan.parent[sender]] / radio.noise_w
        links = state.uplinks(plan.parent, radio)
        lost[sender] = ~state.modem(radio).arrives(links, plan.power_w[sender], true_snr_per_w)
    return Round(measurement, plan, bill, late, lost)
