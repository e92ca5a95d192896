"""One run of someone else's strategy over the floor: plan, relay, charge."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from flwr.app import Message

from common.arrays import Mask
from common.errors import InputError
from common.settings import MAX_CANDIDATES, Settings
from common.wireless.plan import ChannelState, Plan, packet_count
from common.wireless.pricing import Bill
from common.wireless.site import Site
from relayfl.terminal.advice import empty_round_advice, unfit_advice
from relayfl.wrapper.forwarding import schedule_forwarding
from relayfl.wrapper.relaying import Conduct, Delivery, Relays
from relayfl.wrapper.workload import Estimate
from server.round.accounting import Settlement, settle
from server.round.ledger import Ledger
from server.round.planning import Round, plan_round
from server.round.scenario import Scenario, load_scenario
from server.scheduling.schedule import schedule

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    scenario: Scenario
    round: Round
    before: Ledger
    account: Settlement
    delivery: Delivery


class Emulation:
    def __init__(self, settings: Settings, estimate: Estimate, weight_key: str | None) -> None:
        """Relays average by the metric `weight_key`, or with None they forward."""
        self._settings, self.estimate, self._averaged = settings, estimate, weight_key is not None
        self._relays, self._ledger = Relays(settings, weight_key), Ledger.opened(0)
        self._was_empty = False
        self.number = 0
        self.asked: dict[int, Message] = {}
        """The round's participants, with their messages."""

    def open_round(self, site: Site, offered: Mapping[int, Message]) -> None:
        """`offered` has the message of each candidate, by its place on the floor."""
        if len(offered) > MAX_CANDIDATES:
            raise InputError(
                f"the strategy chose {len(offered)} nodes; the limit is {MAX_CANDIDATES} a round"
            )
        self.number += 1
        self._site, self._drawn = site, np.array(sorted(offered), np.intp)
        self._ledger = self._ledger.grown_to(len(site.floor.names))
        self.estimate.read_sent(offered)
        self._scenario = self._load_scenario()
        self._round = round_ = self._plan()
        taking_part = set(round_.nodes[round_.plan.taking_part].tolist())
        self.asked = {node: message for node, message in offered.items() if node in taking_part}

    def close_round(self, replies: Mapping[int, Message]) -> Outcome:
        """`replies` are those with content, by place."""
        layouts = self._relays.layouts(replies, self.asked, self._scenario.names)
        self.estimate.read_replies(replies, layouts)
        guessed, self._scenario = self._scenario, self._load_scenario()
        if _work(guessed) != _work(self._scenario):
            self._plan_again()
        return self._settle(self._relays.carry(self._round, replies, layouts))

    def close_unseen(self) -> Outcome:
        """For a round whose replies were kept from us: all did as planned, to no avail."""
        plan, nodes = self._round.plan, self._round.nodes.tolist()
        packets = dict(zip(nodes, packet_count(plan.parent, plan.aggregate).tolist(), strict=True))
        return self._settle(Delivery(replies={n: Conduct(packets[n]) for n in self.asked}))

    def schedule(
        self, state: ChannelState, settings: Settings, barred: Mask | None = None
    ) -> tuple[Plan, Bill]:
        """Nobody sends to a `barred` candidate, or hears it."""
        if barred is not None:
            state = replace(state, gain=state.gain * ~barred[:, None] * np.append(~barred, True))
        return (schedule if self._averaged else schedule_forwarding)(state, settings)

    def _load_scenario(self) -> Scenario:
        nodes = len(self._site.floor.names)
        most = MAX_CANDIDATES if nodes > MAX_CANDIDATES else None
        network = replace(self._settings.network, nodes=nodes, candidates=most)
        settings = replace(self._settings, network=network)
        return load_scenario(settings, self._site, self.estimate.workload(nodes))

    def _plan(self, barred: Mask | None = None) -> Round:
        planner = partial(self.schedule, barred=barred)
        return plan_round(self._scenario, self.number, self._ledger, (), self._drawn, planner)

    def _plan_again(self) -> None:
        """With the true sample counts and size, but only for nodes that were sent their message."""
        self._round = self._plan()
        unasked = ~np.isin(self._round.nodes, list(self.asked))
        if (self._round.plan.taking_part & unasked).any():
            self._round = self._plan(barred=unasked)

    def _settle(self, delivery: Delivery) -> Outcome:
        scenario, round_, before = self._scenario, self._round, self._ledger
        account = settle(round_, delivery.replies, set(delivery.members), before, scenario)
        self._ledger = account.ledger
        for advice in unfit_advice(scenario):
            log.warning(advice)
        if len(self._drawn) and not round_.plan.participants and not self._was_empty:
            self._was_empty = True
            log.warning(empty_round_advice(scenario, round_.measurement.state, 1))
        return Outcome(scenario, round_, before, account, delivery)


def _work(scenario: Scenario) -> tuple[object, ...]:
    return scenario.samples.tolist(), scenario.payload_bits
