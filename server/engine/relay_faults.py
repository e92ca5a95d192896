"""Find who failed in a round, what that cost the others, and what it does to the ES's trust."""

from dataclasses import replace

import numpy as np

from common.arrays import Mask
from common.wireless.plan import subtrees
from common.wording import listed
from server.energy.accounting import RoundResult
from server.round.ledger import MAX_FAILURES, Ledger
from server.round.outcome import Outcome


def count_faults(result: RoundResult, outcome: Outcome, before: Ledger) -> tuple[Ledger, list[str]]:
    """Return the ledger with this round's failures, and the events that name them."""
    round_ = result.round
    names, nodes, plan = round_.scenario.names, round_.nodes, round_.plan
    sent_up = (result.packets > 0) & ~round_.lost & (plan.parent >= 0)
    had_updates = np.isin(np.arange(len(nodes)), plan.parent[sent_up])
    answered = np.isin(nodes, list(outcome.reports.keys() - outcome.failures.keys()))
    heard_any = np.isin(nodes, [node for node, own in outcome.reports.items() if own.heard])
    # A relay also fails by hearing none of its children, as when its port is closed.
    failed = plan.taking_part & (~answered | (had_updates & ~heard_any))

    def on_floor(candidates: Mask) -> Mask:
        return np.isin(np.arange(len(names)), nodes[candidates])

    events, groups = [], subtrees(plan.parent)
    for relay in np.flatnonzero(failed & had_updates):
        cut_off = [names[nodes[i]] for i in groups[relay][1:] if result.packets[i]]
        events.append(f"the relay {names[nodes[relay]]} failed, and cut off {listed(cut_off)}")

    # If all fail at once, the cause is not in any of them.
    is_common = failed.sum() == plan.participants > 1
    if is_common or not round_.scenario.manifest.rules.distrusts_relays:
        return before, events
    recovered = on_floor(result.served) & (before.last_round < before.struck_round)
    after = _with_strikes(before, round_.number, on_floor(failed), on_floor(had_updates), recovered)
    if round_.scenario.settings.scheduler.may_relay:
        for node in np.flatnonzero(after.retry_round > before.retry_round):
            until = f"may not relay until round {after.retry_round[node]}"
            events.append(f"{names[node]} keeps failing, and {until}")
        for node in np.flatnonzero(after.retry_round < before.retry_round):
            events.append(f"{names[node]} works again, and may relay")
    return after, events


def _with_strikes(
    ledger: Ledger, round_: int, failed: Mask, relayed: Mask, recovered: Mask
) -> Ledger:
    """Count a round's failures, and forgive one of each node that `relayed` updates well.

    `recovered` marks the nodes that were served for the first time since they failed.
    """
    # A barred node's failure costs no other, and must not put off its next try for ever.
    struck = failed & ~ledger.barred(round_)
    strikes = ledger.strikes + struck
    strikes[recovered & ~failed] = strikes[recovered & ~failed].clip(max=MAX_FAILURES - 1)
    proven = relayed & ~failed
    strikes[proven] = (strikes[proven].clip(max=MAX_FAILURES) - 1).clip(min=0)
    struck_round = np.where(struck, round_, ledger.struck_round)
    return replace(ledger, strikes=strikes, struck_round=struck_round)
