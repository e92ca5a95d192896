"""Describe what came back to the ES in a round."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from common.arrays import Vector
from common.protocol.messages import Update


class NodeReport(NamedTuple):
    """This is what one node says of its round."""

    packets: int
    loss: float = math.nan
    heard: tuple[int, ...] = ()
    """These are the children whose updates it accepted."""
    trouble: str = ""
    updates: Sequence[Update] = ()
    """These are the packets of this node that the ES received."""
    bits: tuple[int, ...] = ()
    """The size of each packet, if packets may be smaller than planned."""


@dataclass(frozen=True)
class Outcome:
    """This is all that the ES knows of a round once the nodes have replied, by node of
    the floor.
    """

    reports: Mapping[int, NodeReport] = field(default_factory=dict)
    failures: Mapping[int, str] = field(default_factory=dict)
    """This says why each node dropped out. One whose update was refused has a report as well."""
    received_bytes: int = 0
    behind: Sequence[int] = ()
    """These are the nodes that had to be sent the whole model, and not only its change."""
    served: Sequence[int] = ()
    """These are the nodes whose updates are in the new global model."""
    scored: Sequence[int] = ()
    """These are the nodes that scored the new model on their held-out samples."""
    sums: Mapping[int, Vector] = field(default_factory=dict)
    """These are the sums of each such node, unless they were malformed."""
    scoring_failures: Mapping[int, str] = field(default_factory=dict)

    def troubles(self) -> dict[int, str]:
        """Return what went wrong for each node, in words that follow its name."""
        found = {node: report.trouble for node, report in self.reports.items() if report.trouble}
        found |= {node: f"dropped out: {why}" for node, why in self.failures.items()}
        for node, why in self.scoring_failures.items():
            earlier = f"{found[node]}; and " if node in found else ""
            found[node] = f"{earlier}did not score the model: {why}"
        return found
