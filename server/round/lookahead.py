"""Plan the next round while this one trains, on the guess that it goes as planned."""

from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from common.wireless.plan import delivered
from server.round.ledger import Ledger
from server.round.planning import Round, plan_round
from server.round.scenario import Scenario


class Lookahead:
    """`plan` gives what `plan_round` would. A wrong guess only costs the time that it took."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._guess: tuple[object, Future[Round]] | None = None

    def plan(
        self, scenario: Scenario, number: int, ledger: Ledger, offline: Collection[int]
    ) -> Round:
        def begin(number: int, ledger: Ledger) -> Future[Round]:
            return self._thread.submit(plan_round, scenario, number, ledger, frozenset(offline))

        guess, self._guess = self._guess, None
        if guess and guess[0] == _premises(number, ledger, offline):
            round_ = guess[1].result()
        else:  # after the guess, in its thread: the solvers are not to run side by side
            round_ = begin(number, ledger).result()

        settings = scenario.settings
        # A plan that depends on losses or batteries cannot be guessed.
        is_open = settings.scheduler.function or scenario.has_batteries
        if settings.network.selection == "random" and not is_open and number < settings.rounds:
            last_round = ledger.last_round.copy()
            served = delivered(round_.plan.parent, round_.lost) & ~round_.late
            last_round[round_.nodes[served]] = number
            hoped = replace(ledger, last_round=last_round)
            self._guess = _premises(number + 1, hoped, offline), begin(number + 1, hoped)
        return round_

    def stop(self) -> None:
        self._thread.shutdown(cancel_futures=True)


def _premises(number: int, ledger: Ledger, offline: Collection[int]) -> object:
    barred = ledger.trust.barred(number)
    return number, ledger.last_round.tobytes(), barred.tobytes(), frozenset(offline)
