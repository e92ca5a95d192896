"""The paper's two convergence bounds, beside the gap that FedAvg leaves on ridge regression.

The bounds need a smooth, strongly convex loss, which a CNN's is not. Here L, μ and Γ are exact,
and δ² and G² are the largest values met along the way. Who takes part comes from real plans.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from statistics import fmean
from typing import Any

import numpy as np

from common.arrays import Indices, Vector
from common.files import Row
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.ridge import Ridge, descend
from relayfl.studies.statistics import column, geometric_mean, grouped, mean
from relayfl.studies.study import Case, Outcome, Study
from relayfl.studies.work import in_parallel
from server.round.planning import Round, plan_round
from server.round.scenario import load_scenario


def _one_seed(case: Case, seed: int) -> list[Row]:
    scenario = load_scenario(replace(case.settings, seed=seed))
    settings, count = scenario.settings, len(scenario.names)
    problem, shares = Ridge.drawn(seed, count), scenario.samples / scenario.samples.sum()
    participants, heads = [], []
    for number in range(settings.rounds):
        round_ = plan_round(scenario, number + 1)
        participants.append(round_.nodes[round_.plan.taking_part])
        heads.append(_heads(round_, count))

    (mu, smooth), steps = problem.curvature(), settings.train.epochs
    nu, steps_before = max(8 * smooth / mu, steps), np.arange(settings.rounds * steps)
    rates = (2 / (mu * (nu + steps_before))).reshape(-1, steps)
    descent = descend(problem, shares, participants, rates, seed)

    # A relay and its children count as one node in δ_eff and Γ_eff.
    if settings.scheduler.name in ("one_hop", "ris", "ideal"):
        noise = shares**2 @ descent.variance
    else:
        noise = np.mean([shares @ descent.variance[head] for head in heads])
    served = max(fmean(map(len, participants)), 1)
    drift = (8 * (steps - 1) ** 2 + 4 * steps**2 / served) * descent.moment
    gamma, (best, _) = _mean_gamma(problem, shares, heads), problem.minimum(shares)
    constant = 2 * (noise + 6 * smooth * gamma + drift) / mu + mu * nu / 2 * best @ best
    return [
        case.labels
        | {"seed": seed, "round": number, "participants": len(nodes), "gap": gap}
        | {"bound": float(smooth / mu / (nu + number * steps - 1) * constant)}
        for number, (nodes, gap) in enumerate(zip(participants, descent.gaps, strict=True), 1)
    ]


def _heads(round_: Round, count: int) -> Indices:
    """For each node of the floor, its relay, or else itself."""
    head, is_child = np.arange(count), round_.plan.parent >= 0
    head[round_.nodes[is_child]] = round_.nodes[round_.plan.parent[is_child]]
    return head


def _mean_gamma(problem: Ridge, shares: Vector, heads: list[Indices]) -> float:
    """Γ: how far F* lies above the sum of the groups' own minima. The mean over the rounds."""

    @cache
    def least(members: tuple[int, ...]) -> float:
        return problem.minimum(shares * np.isin(np.arange(len(shares)), members))[1]

    sums = [sum(least(tuple(np.flatnonzero(head == h))) for h in set(head)) for head in heads]
    return problem.minimum(shares)[1] - fmean(sums)


def bound(study: Study) -> Outcome:
    seeds = range(study.settings.seed, study.settings.seed + study.design.draws)
    pieces: list[Callable[[], Any]] = [
        partial(_one_seed, case, seed) for case in study.cases() for seed in seeds
    ]
    rows = [row for piece in in_parallel(study, "descents", pieces) for row in piece]
    figure, (axes,) = panels(1, "Ridge regression: the paper's bounds and the measured gap")
    summary = []
    for (scheme,), own in grouped(rows, "scheme").items():
        points = [
            {"round": number}
            | geometric_mean(column(group, "gap")).columns("gap")
            | geometric_mean(column(group, "bound")).columns("bound")
            for (number,), group in grouped(own, "round").items()
        ]
        colour = look(scheme)["color"]
        band(axes, points, "round", "bound", f"{scheme}: bound", color=colour, linestyle="--")
        band(axes, points, "round", "gap", f"{scheme}: measured", color=colour)
        served = mean(column(own, "participants")).value
        broken = sum(row["gap"] > row["bound"] for row in own)
        summary.append(
            {"scheme": scheme, "participants": served, "over_bound": broken} | points[-1]
        )
    finish(axes, "round", "F(w) − F* (loss, no unit)", yscale="log")
    return Outcome(rows, summary, figure)
