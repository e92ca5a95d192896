"""Plan the next round while this one trains, on the guess that it goes as planned."""

from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from common.wireless.plan import delivered
from server.round.ledger import Ledger
from server.round.planning import Round, plan_round
from server.round.scenario import Scenario


class Lookahead:
    """`plan` gives what `plan_round` would. A wrong guess only costs the time that it took."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, settings = scenario, scenario.settings
        # Otherwise a plan may also depend on losses or batteries, which cannot be guessed.
        self._can_guess = settings.network.selection == "random" and not (
            settings.scheduler.function or settings.battery.capacity_j
        )
        self._thread = ThreadPoolExecutor(1)
        self._guess: tuple[object, Future[Round]] | None = None

    def plan(self, number: int, ledger: Ledger, offline: Collection[int]) -> Round:
        guess, self._guess = self._guess, None
        if guess and guess[0] == _premises(number, ledger, offline):
            round_ = guess[1].result()
        else:  # after the guess, in its thread: the solvers are not to run side by side
            round_ = self._begin(number, ledger, offline).result()
        if self._can_guess and number < self._scenario.settings.rounds:
            heard = round_.nodes[delivered(round_.plan.parent, round_.lost) & ~round_.late]
            hoped = ledger.after(number, round_.nodes[:0], np.zeros(0), heard)
            premises = _premises(number + 1, hoped, offline)
            self._guess = premises, self._begin(number + 1, hoped, offline)
        return round_

    def _begin(self, number: int, ledger: Ledger, offline: Collection[int]) -> Future[Round]:
        return self._thread.submit(plan_round, self._scenario, number, ledger, frozenset(offline))


def _premises(number: int, ledger: Ledger, offline: Collection[int]) -> object:
    return number, ledger.last_round.tobytes(), frozenset(offline)
