"""Plan a round whose relays may not average, with schedulers that count on it."""

from dataclasses import replace

from common.settings import Settings
from common.wireless.plan import ChannelState, Plan, depths, quickest_paths
from common.wireless.pricing import EnergyCost, price
from server.scheduling.allocation import allocate
from server.scheduling.paper.algorithm2_admission import admit
from server.scheduling.paper.routings import ROUTINGS
from server.scheduling.schedule import schedule


def schedule_forwarding(state: ChannelState, settings: Settings) -> tuple[Plan, EnergyCost]:
    """The scheduler's tree, admitted and powered for a packet for each update on each hop.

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
