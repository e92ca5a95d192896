"""Find who failed in a round, what that cost the others, and what it does to the ES's trust."""

import numpy as np

from common.arrays import Mask
from common.wireless.plan import subtrees
from common.wording import listed
from server.energy.accounting import RoundResult
from server.round.ledger import Ledger
from server.round.outcome import Outcome
from server.round.trust import Trust


def update_trust(result: RoundResult, outcome: Outcome, before: Ledger) -> tuple[Trust, list[str]]:
    """Return the trust from now on, and the events that name each relay that failed."""
    round_, trust = result.round, before.trust
    names, nodes, plan = round_.scenario.names, round_.nodes, round_.plan
    had_updates, failed = _find_faults(result, outcome)

    def on_floor(candidates: Mask) -> Mask:
        return np.isin(np.arange(len(names)), nodes[candidates])

    events, groups = [], subtrees(plan.parent)
    for relay in np.flatnonzero(failed & had_updates):
        cut_off = [names[nodes[i]] for i in groups[relay][1:] if result.packets[i]]
        events.append(f"the relay {names[nodes[relay]]} failed, and cut off {listed(cut_off)}")

    # If all fail at once, the cause is not in any of them.
    is_common = failed.sum() == plan.participants > 1
    if is_common or not round_.scenario.manifest.rules.distrusts_relays:
        return trust, events
    recovered = on_floor(result.served) & (before.last_round < trust.struck_round)
    after = trust.after(round_.number, on_floor(failed), on_floor(had_updates), recovered)
    if round_.scenario.settings.scheduler.may_relay:
        for node in np.flatnonzero(after.retry_round > trust.retry_round):
            until = f"may not relay until round {after.retry_round[node]}"
            events.append(f"{names[node]} keeps failing, and {until}")
        for node in np.flatnonzero(after.retry_round < trust.retry_round):
            events.append(f"{names[node]} works again, and may relay")
    return after, events


def _find_faults(result: RoundResult, outcome: Outcome) -> tuple[Mask, Mask]:
    """Mark the candidates that were sent a child's update, and those that failed in any role.

    A relay also fails by hearing none of its children, as when its port is closed.
    """
    round_ = result.round
    nodes, parent = round_.nodes, round_.plan.parent
    sent_up = (result.packets > 0) & ~round_.lost & (parent >= 0)
    had_updates = np.isin(np.arange(len(nodes)), parent[sent_up])
    answered = np.isin(nodes, list(outcome.reports.keys() - outcome.failures.keys()))
    heard_any = np.isin(nodes, [node for node, own in outcome.reports.items() if own.heard])
    return had_updates, round_.plan.taking_part & (~answered | (had_updates & ~heard_any))
