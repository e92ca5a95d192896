"""What it costs the nodes to score the round's new model on their own held-out samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Mask, Vector
from server.energy.downlink import Broadcast
from server.round.planning import Round


@dataclass(frozen=True)
class ScoringCost:
    """The cost of scoring for each node of the floor. Nodes that were not selected score too."""

    scored: Mask
    compute_j: Vector
    listen_j: Vector
    busy_s: Vector

    @property
    def total_j(self) -> Vector:
        return self.compute_j + self.listen_j


def scoring_cost(
    round_: Round, sent: Sequence[Broadcast], scored: Mask, worked: Mask
) -> ScoringCost:
    """Return the cost for the `scored` nodes, which run at the clock at which they would train.

    They listen to the round's broadcasts too, unless they are among the candidates that `worked`,
    which have paid for that already.
    """
    scenario, plan, state = round_.scenario, round_.plan, round_.measurement.state
    cpus, radio = scenario.processors, scenario.settings.radio
    cycles = scored * scenario.scoring_cycles
    window_s = max(state.window_s - state.access.uplink_s(plan.airtime_s), 1e-12)
    hz = np.maximum(scenario.cycles, cycles) / window_s
    hz = hz.clip(cpus.thriftiest_hz, cpus.max_hz)
    hz[round_.nodes[plan.taking_part]] = plan.cpu_hz[plan.taking_part]
    busy_s = np.divide(cycles, hz, out=np.zeros(len(hz)), where=cycles > 0)

    listens = scored & (not plan.ideal)
    listens[round_.nodes[worked]] = False
    listening_s = sum(broadcast.needed_by * broadcast.seconds for broadcast in sent)
    return ScoringCost(
        scored=scored,
        compute_j=cpus.energy_j(cycles, hz),
        listen_j=np.where(listens, listening_s * radio.receive_circuit_w, 0.0),
        busy_s=busy_s,
    )
