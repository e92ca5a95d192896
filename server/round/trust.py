"""Track which nodes the ES trusts to relay. A relay that fails loses its children's updates too."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Mask

MAX_FAILURES = 3
_FIRST_PAUSE_ROUNDS = 4
_MOST_DOUBLINGS = 2


@dataclass(frozen=True)
class Trust:
    """This bars a node from relaying after three failures: for 4 rounds, then for 8, and then for
    16.

    It still takes part itself. Arrays have an entry for each node of the floor.
    """

    strikes: Indices
    struck_round: Indices
    """This is the round of each node's last failure."""

    @classmethod
    def whole(cls, nodes: int) -> "Trust":
        return cls(np.zeros(nodes, np.intp), np.zeros(nodes, np.intp))

    @property
    def retry_round(self) -> Indices:
        """Return the first round in which each node may relay again, or 0 if it is trusted."""
        doublings = (self.strikes - MAX_FAILURES).clip(0, _MOST_DOUBLINGS)
        pause = _FIRST_PAUSE_ROUNDS * 2**doublings
        return np.where(self.strikes >= MAX_FAILURES, self.struck_round + pause + 1, 0)

    def barred(self, round_: int) -> Mask:
        return round_ < self.retry_round

    def after(self, round_: int, failed: Mask, relayed: Mask, recovered: Mask) -> "Trust":
        """Return the trust after a round.

        `relayed` marks the nodes that had updates to pass on, and `recovered` those that were
        served for the first time since they failed.
        """
        # A barred node's failure costs no other, and must not put off its next try for ever.
        struck = failed & ~self.barred(round_)
        strikes = self.strikes + struck
        strikes[recovered & ~failed] = strikes[recovered & ~failed].clip(max=MAX_FAILURES - 1)
        proven = relayed & ~failed
        strikes[proven] = (strikes[proven].clip(max=MAX_FAILURES) - 1).clip(min=0)
        return Trust(strikes, np.where(struck, round_, self.struck_round))

    def grown_to(self, nodes: int) -> "Trust":
        new = (0, nodes - len(self.strikes))
        return Trust(np.pad(self.strikes, new), np.pad(self.struck_round, new))
