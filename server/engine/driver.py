"""Take each round from its plan to its result, for our strategy and for `OverRelays` alike."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Indices
from common.files import Row
from server.energy.accounting import Delivery, RoundResult, account_energy
from server.engine.relay_faults import judge
from server.round.ledger import Ledger
from server.round.lookahead import Lookahead
from server.round.planning import Planner, Round, plan_round
from server.round.scenario import Scenario
from server.scheduling.schedule import schedule


@dataclass(frozen=True)
class ClosedRound:
    result: RoundResult
    before: Ledger
    after: Ledger
    totals: Row
    """Its row of rounds.csv, without the scores."""
    events: list[str]


class RoundDriver:
    """It keeps the ledger. Between `open` and `close`, the caller has the nodes train."""

    round: Round

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._lookahead = Lookahead()

    def open(
        self,
        scenario: Scenario,
        number: int,
        offline: Collection[int] = (),
        drawn: Indices | None = None,
        planner: Planner = schedule,
    ) -> Round:
        """`drawn` are the candidates, if they are not to come from `network.selection`."""
        self.ledger = self.ledger.grown_to(len(scenario.names))
        if drawn is None and planner is schedule:
            self.round = self._lookahead.plan(scenario, number, self.ledger, offline)
        else:
            self.round = plan_round(scenario, number, self.ledger, offline, drawn, planner)
        return self.round

    def stop(self) -> None:
        """Wait for the plan of a round that will not come."""
        self._lookahead.stop()

    def close(self, delivery: Delivery) -> ClosedRound:
        round_, before = self.round, self.ledger
        behind = [*delivery.behind, *np.flatnonzero(~before.has_model).tolist()]
        result = account_energy(round_, replace(delivery, behind=behind))
        losses = {node: conduct.loss for node, conduct in sorted(delivery.conduct.items())}
        served = {node: losses.get(node, before.loss[node]) for node in delivery.served}
        self.ledger = before.after(round_.number, result.spent_j, served, result.has_model)
        trust, blame = judge(result, delivery, before)
        self.ledger = replace(self.ledger, trust=trust)
        if round_.plan.scheduler_state is not None:
            self.ledger = replace(self.ledger, scheduler_state=round_.plan.scheduler_state)

        train_loss = math.nan
        if losses:
            samples = round_.scenario.samples[list(losses)]
            train_loss = float(np.average(list(losses.values()), weights=samples))
        charge_left = self.ledger.charge(round_.scenario.capacity_j)
        totals = {
            "train_loss": train_loss,
            "participants": int(result.served.sum()),
            "relays": int((result.carried > result.served).sum()),
            "airtime_s": float(result.airtime_s.sum()),
            **result.energies_j,
            "duration_s": result.overhead.duration_s,
            "planned": round_.plan.participants,
            "planned_energy_j": round_.cost.uplink_j,
            "late": int((round_.late & result.worked).sum()),
            "lost": int(result.packets[round_.lost].sum()),
            "empty_batteries": int((charge_left <= 0).sum()),
            "es_received_bytes": delivery.received_bytes,
        }
        if round_.scenario.settings.data.on_nodes:
            totals["scoring_energy_j"] = float(result.scoring.total_j.sum())
        if round_.scenario.settings.compression.downlink != "none":
            totals["caught_up"] = int(result.has_model[sorted(set(behind))].sum())
        names = round_.scenario.names
        events = [f"{names[node]} {why}" for node, why in sorted(delivery.troubles.items())]
        events += blame
        if round_.plan.note:
            events.append(round_.plan.note)
        return ClosedRound(result, before, self.ledger, totals, events)
