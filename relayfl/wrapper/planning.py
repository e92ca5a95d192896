"""Plan a wrapped round, whose candidates the app chooses, and whose relays may not average."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from common.settings import Settings
from common.wireless.plan import ChannelState, Plan, depths, quickest_paths
from common.wireless.pricing import EnergyCost, price
from server.round.ledger import Ledger
from server.round.planning import Planner, Round, plan_round
from server.round.scenario import Scenario
from server.scheduling.allocation import allocate
from server.scheduling.paper.algorithm2_admission import admit
from server.scheduling.paper.routings import ROUTINGS
from server.scheduling.schedule import schedule


def corrected_plan(
    guess: Round, true: Scenario, asked: Collection[int], ledger: Ledger, planner: Planner
) -> Round:
    """Plan again with the work and the size that the replies show, among the `asked` nodes."""
    guessed = guess.scenario
    same_work = np.array_equal(guessed.cycles, true.cycles)
    same_samples = np.array_equal(guessed.samples, true.samples)
    if same_work and same_samples and guessed.payload_bits == true.payload_bits:
        return guess
    drawn = np.array([*guess.nodes, *guess.measurement.sitting_out], np.intp)
    round_ = plan_round(true, guess.number, ledger, (), drawn, planner)
    unasked = ~np.isin(round_.nodes, list(asked))
    if not (round_.plan.taking_part & unasked).any():
        return round_

    def without_unasked(state: ChannelState, settings: Settings) -> tuple[Plan, EnergyCost]:
        usable = ~unasked[:, None] & np.append(~unasked, True)
        return planner(replace(state, gain=state.gain * usable), settings)

    return plan_round(true, guess.number, ledger, (), drawn, without_unasked)


def schedule_forwarding(state: ChannelState, settings: Settings) -> tuple[Plan, EnergyCost]:
    """Plan the scheduler's tree for relays that forward each update in a packet of its own.

    `optimal`'s tree leans on relays that send once, so plainer trees compete with it.
    """
    first, cost = schedule(state, settings)
    if not (first.aggregate and first.relays):
        return first, cost
    trees, hop_s = [first.parent], state.hop_s(settings.radio)
    if settings.scheduler.name == "optimal" and not settings.scheduler.function:
        trees += [ROUTINGS[name](hop_s, state, settings) for name in ("paper", "one_hop")]
        most = settings.scheduler.max_hops or len(state)
        quickest = (receiver for receiver, _ in quickest_paths(hop_s, most)[1:])
        trees += [tree for tree in quickest if depths(tree).max() <= most][-1:]
        settings = replace(settings, scheduler=replace(settings.scheduler, power="exact"))
    priced = []
    for tree in trees:
        admitted = admit(hop_s, tree, state.slot_s, aggregate=False)
        plan = allocate(state, admitted, settings, aggregate=False)
        plan = replace(plan, scheduler_state=first.scheduler_state)
        priced.append((plan, price(plan, state, settings)))
    return min(priced, key=lambda pair: (-pair[0].participants, pair[1].uplink_j))
