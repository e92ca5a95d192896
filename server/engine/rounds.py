"""Define the round engine. Our strategy, `OverRelays` and `tune` all play their rounds here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from common.errors import RunError, StallError
from common.files import Row
from server.energy.accounting import RoundResult, account_energy
from server.engine.relay_faults import count_faults
from server.round.ledger import Ledger
from server.round.outcome import Outcome
from server.round.planning import Round

MAX_REPLAYS = 3
Sent = TypeVar("Sent")
Received = TypeVar("Received")


@dataclass(frozen=True)
class PlayedRound:
    """This is a finished round, ready to be recorded."""

    outcome: Outcome
    result: RoundResult
    before: Ledger
    after: Ledger
    totals: Row
    """This is the round's row of rounds.csv, without the scores."""
    events: list[str]


def play_round(
    plan: Callable[[], tuple[Round, Sent]],
    exchange: Callable[[Sent], Received],
    aggregate: Callable[[Received], Outcome],
    ledger: Ledger,
) -> PlayedRound:
    """Play one round: plan, exchange, aggregate, account.

    `plan` gives the round and what is sent for it, `exchange` is a transport's, and `aggregate`
    makes the new model of what came back.
    """

    def attempt() -> tuple[Round, Received]:
        round_, sent = plan()
        return round_, exchange(sent)

    events: list[str] = []
    round_, received = with_replays(attempt, events.append)
    outcome = aggregate(received)
    return _account(round_, outcome, ledger.grown_to(len(round_.scenario.names)), events)


def with_replays(attempt: Callable[[], Received], tell: Callable[[str], None]) -> Received:
    """Repeat an exchange that the ES spoiled by standing still, at most `MAX_REPLAYS` times."""
    replays = 0
    while True:
        try:
            return attempt()
        except StallError as stall:
            if replays == MAX_REPLAYS:
                raise RunError(f"{stall}, also in {replays} replays of the round") from None
            replays += 1
            tell(f"{stall}; the round's messages were sent again")


def _account(round_: Round, outcome: Outcome, before: Ledger, events: list[str]) -> PlayedRound:
    """Account for the round's energy, and bring each node's entry in the ledger up to date."""
    behind = sorted({*outcome.behind, *np.flatnonzero(~before.has_model).tolist()})
    outcome = replace(outcome, behind=behind)
    result = account_energy(round_, outcome)
    last_round, loss = before.last_round.copy(), before.loss.copy()
    last_round[list(outcome.served)] = round_.number
    for node in outcome.reports.keys() & outcome.served:
        loss[node] = outcome.reports[node].loss
    after, relay_faults = count_faults(result, outcome, before)
    after = replace(after, last_round=last_round, loss=loss, has_model=result.has_model)
    after = replace(after, spent_j=before.spent_j + result.spent_j)
    if round_.plan.scheduler_state is not None:
        after = replace(after, scheduler_state=round_.plan.scheduler_state)

    names = round_.scenario.names
    troubles = [f"{names[node]} {why}" for node, why in sorted(outcome.troubles().items())]
    events = [*events, *troubles, *relay_faults]
    if round_.plan.note:
        events.append(round_.plan.note)
    return PlayedRound(outcome, result, before, after, _totals(outcome, result, after), events)


def _totals(outcome: Outcome, result: RoundResult, ledger: Ledger) -> Row:
    round_, scenario = result.round, result.round.scenario
    trained = sorted(outcome.reports)
    losses = [outcome.reports[node].loss for node in trained]
    train_loss = np.average(losses, weights=scenario.samples[trained]) if trained else math.nan
    totals = {
        "train_loss": float(train_loss),
        "participants": int(result.served.sum()),
        "relays": int((result.carried > result.served).sum()),
        "airtime_s": round_.measurement.state.access.uplink_s(result.airtime_s),
        **result.energies_j,
        "duration_s": result.overhead.duration_s,
        "planned": round_.plan.participants,
        "planned_energy_j": round_.cost.uplink_j,
        "late": int((round_.late & result.worked).sum()),
        "lost": int(result.packets[round_.lost].sum()),
        "empty_batteries": int((ledger.charge(scenario.capacity_j) <= 0).sum()),
        "es_received_bytes": outcome.received_bytes,
    }
    if scenario.manifest.nodes_score:
        totals["scoring_energy_j"] = float(result.scoring.total_j.sum())
    if scenario.settings.compression.downlink != "none":
        totals["caught_up"] = int(result.has_model[list(outcome.behind)].sum())
    return totals
