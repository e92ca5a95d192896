"""Plan the next round while this one trains, on the guess that it goes as planned."""

from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from common.wireless.plan import delivered
from server.round.ledger import Ledger
from server.round.planning import Planner, Round, plan_round
from server.round.scenario import Scenario


class Lookahead:
    """This plans each round as `plan_round` would, but early. A wrong guess only costs its time."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._guess: tuple[Scenario, object, Future[Round]] | None = None

    def plan(
        self,
        scenario: Scenario,
        number: int,
        ledger: Ledger,
        offline: Collection[int],
        planner: Planner,
    ) -> Round:
        """Return this round's plan, and begin the next round's."""
        offline = frozenset(offline)

        def begin(number: int, ledger: Ledger) -> Future[Round]:
            return self._thread.submit(plan_round, scenario, number, ledger, offline, None, planner)

        guess, self._guess = self._guess, None
        # A machine that joins or sits out makes a new scenario.
        if guess and guess[0] is scenario and guess[1] == _premises(number, ledger, offline):
            round_ = guess[2].result()
        else:  # in the guess's thread, since two solvers must not run side by side
            round_ = begin(number, ledger).result()

        settings = scenario.settings
        # A plan that depends on losses or batteries cannot be guessed.
        is_open = settings.scheduler.function or scenario.has_batteries
        if settings.network.selection == "random" and not is_open and number < settings.rounds:
            last_round = ledger.last_round.copy()
            served = delivered(round_.plan.parent, round_.lost) & ~round_.late
            last_round[round_.nodes[served]] = number
            hoped = replace(ledger, last_round=last_round)
            self._guess = scenario, _premises(number + 1, hoped, offline), begin(number + 1, hoped)
        return round_

    def close(self) -> None:
        """Wait for the plan of a round that will not come."""
        self._thread.shutdown(cancel_futures=True)


def _premises(number: int, ledger: Ledger, offline: Collection[int]) -> object:
    """Return all that a guessed plan depends on, apart from the scenario."""
    barred = ledger.barred(number)
    return number, ledger.last_round.tobytes(), barred.tobytes(), offline
