"""Turn a planned round into each participant's part in it."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from common.protocol.messages import Hop, TrainInstruction
from common.wireless.plan import children_first, depths, gathered, subtrees
from server.round.planning import Round


def hop_of(round_: Round, candidate: int) -> Hop:
    """Return where a participant sends, and what the emulated world does to its packet."""
    return Hop(
        round=round_.number,
        node=int(round_.nodes[candidate]),
        parent=round_.parent_node(candidate),
        aggregate=round_.plan.aggregate,
        late=bool(round_.late[candidate]),
        lost=bool(round_.lost[candidate]),
    )


def train_instructions(
    round_: Round, instruct: Callable[..., TrainInstruction]
) -> list[TrainInstruction]:
    """Return the participants' instructions, children first. `instruct` adds what all share.

    The highest subtrees lead, since they take longest.
    """
    parent, nodes = round_.plan.parent, round_.nodes.tolist()
    groups, depth = subtrees(parent), depths(parent)
    height = gathered(parent, depth, np.maximum) - depth
    children = defaultdict[int, list[int]](list)
    for child in np.flatnonzero(round_.arrives).tolist():
        children[parent[child]].append(child)
    return [
        instruct(
            **vars(hop_of(round_, index)),
            children=round_.samples_of(children[index]),
            below={
                nodes[child]: round_.samples_of(groups[child][1:])
                for child in children[index]
                if groups[child][1:]
            },
            height=int(height[index]),
        )
        for index in children_first(parent, np.argsort(-height, kind="stable"))
    ]
