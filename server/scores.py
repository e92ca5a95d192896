"""With `data.on_nodes`, the nodes score the model, and the ES adds up their sums."""

from collections.abc import Sequence

import numpy as np

from common.arrays import Vector
from common.state.members import Member
from server.energy.accounting import Delivery
from server.transports.transport import Answers


def read_sums(
    answers: Answers, machines: Sequence[Member], size: int, delivery: Delivery
) -> dict[int, Vector]:
    """Those of `size` values that cover a node's held-out samples. `delivery` hears of all."""
    sums, failures = {}, dict(answers.failures)
    for node, reply in answers.replies.items():
        payload = b"".join(update.payload for update in reply.updates)
        own = np.frombuffer(payload if len(payload) == 8 * size else bytes(8 * size), "<f8")
        if own[0] == machines[node].test and not (own[2:] < 0).any():
            sums[node] = own
        else:
            failures[node] = "its sums are malformed"
    for node, why in failures.items():
        earlier = f"{delivery.troubles[node]}; and " if node in delivery.troubles else ""
        delivery.troubles[node] = f"{earlier}did not score the model: {why}"
    delivery.scored = sorted(answers.replies)
    delivery.behind += answers.behind
    delivery.received_bytes += answers.received_bytes
    return sums
