"""Aggregate at the ES, by checking what the nodes sent and adding it up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Weights
from common.errors import UpdateError
from common.protocol.messages import Update, check_group
from common.state.members import Member
from common.wireless.plan import ES, subtrees
from relay.aggregation import Aggregator
from server.round.outcome import Outcome
from server.round.planning import Round


def mean_change(
    round_: Round, outcome: Outcome, aggregator: Aggregator
) -> tuple[Weights | None, Outcome]:
    """Return the round's mean change, and the outcome with the nodes that it serves.

    A bad update costs its sender's group, and no other node.
    """
    groups = subtrees(round_.plan.parent)
    arrived, unplanned = dict[int, Sequence[Update]](), dict[int, str]()
    for index in np.flatnonzero(round_.plan.parent == ES):
        sender = int(round_.nodes[index])
        updates = outcome.reports[sender].updates if sender in outcome.reports else ()
        try:
            check_group(updates, round_.samples_of(groups[index]), round_.scenario.settings)
            arrived[sender] = updates
        except UpdateError as error:
            unplanned[sender] = str(error)
    change, malformed = aggregator.finish(arrived)
    accepted = [updates for sender, updates in arrived.items() if sender not in malformed]
    served = [node for updates in accepted for update in updates for node in update.members]
    failures = {**outcome.failures, **unplanned, **malformed}
    return change, replace(outcome, served=served, failures=failures)


def with_sums(trained: Outcome, scoring: Outcome, members: Sequence[Member], size: int) -> Outcome:
    """Return the outcome of both exchanges, with each node's sums over its held-out samples.

    A node's sums must have `size` values, of which the first counts those samples.
    """
    sums, failures = {}, dict(scoring.failures)
    for node, report in scoring.reports.items():
        payload = b"".join(update.payload for update in report.updates)
        own = np.frombuffer(payload if len(payload) == 8 * size else bytes(8 * size), "<f8")
        if own[0] == members[node].test and not (own[2:] < 0).any():
            sums[node] = own
        else:
            failures[node] = "its sums are malformed"
    return replace(
        trained,
        sums=sums,
        scored=sorted(scoring.reports),
        scoring_failures=failures,
        behind=[*trained.behind, *scoring.behind],
        received_bytes=trained.received_bytes + scoring.received_bytes,
    )
