"""Walk up a relay tree, for whoever plays several nodes in one process."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from common.protocol.messages import Hop, Update

AnyHop = TypeVar("AnyHop", bound=Hop)
Inboxes = dict[int, list[Update]]
"""These are the updates that wait for each relay, and for the ES."""


def walk_up(
    hops: Iterable[AnyHop],
    transmit: Callable[[AnyHop, list[Update]], Sequence[Update]],
    inboxes: Inboxes,
) -> None:
    """Let each node transmit, given what it heard, and put its packets in its parent's inbox.

    Children must come before their relays. A walk can go on later with the same `inboxes`.
    """
    for hop in hops:
        sent = transmit(hop, inboxes.pop(hop.node, []))
        if not hop.lost:
            inboxes.setdefault(hop.parent, []).extend(sent)
