"""Compare the paper's two convergence bounds with the gap that FedAvg leaves on ridge regression.

The bounds need a smooth, strongly convex loss, which a CNN's is not. Here L, μ and Γ are exact, and
δ² and G² are the largest values met along the way. Who takes part comes from real plans.
"""

from functools import cache
from statistics import fmean

import numpy as np

from common.arrays import Indices, Vector
from common.files import Row
from common.wireless.plan import levels
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.ridge import Ridge, descend
from relayfl.studies.statistics import estimates, geometric_mean, groups, mean
from relayfl.studies.study import Case, Study, StudyResult
from relayfl.studies.work import each_draw
from server.round.planning import Round, plan_round
from server.round.scenario import Scenario


def _descend(case: Case, scenario: Scenario) -> list[Row]:
    """Run FedAvg on one draw, and return the gap and its bound after each round."""
    seed = scenario.settings.seed
    settings, count = scenario.settings, len(scenario.names)
    problem = Ridge.drawn(seed, count)
    shares = scenario.samples / scenario.samples.sum()
    participants, heads = [], []
    for number in range(settings.rounds):
        round_ = plan_round(scenario, number + 1)
        participants.append(round_.nodes[round_.plan.taking_part])
        heads.append(group_heads(round_))

    (mu, smooth) = problem.curvature()
    steps = settings.train.steps or settings.train.epochs
    nu, steps_before = max(8 * smooth / mu, steps), np.arange(settings.rounds * steps)
    rates = (2 / (mu * (nu + steps_before))).reshape(-1, steps)
    descent = descend(problem, shares, participants, rates, seed)

    # A relay and all nodes below it count as one node in δ_eff and Γ_eff.
    if not settings.scheduler.may_relay:
        noise = shares**2 @ descent.variance
    else:
        noise = np.mean([shares @ descent.variance[head] for head in heads])
    taking_part = max(fmean(map(len, participants)), 1)
    drift = (8 * (steps - 1) ** 2 + 4 * steps**2 / taking_part) * descent.moment
    gamma = _mean_gamma(problem, shares, heads)
    (best, _) = problem.minimum(shares)
    constant = 2 * (noise + 6 * smooth * gamma + drift) / mu + mu * nu / 2 * best @ best
    return [
        {"round": number, "participants": len(nodes), "gap": gap}
        | {"bound": float(smooth / mu / (nu + number * steps - 1) * constant)}
        for number, (nodes, gap) in enumerate(zip(participants, descent.gaps, strict=True), 1)
    ]


def group_heads(round_: Round) -> Indices:
    """Return for each node the last node on its path to the ES, or else the node itself."""
    head, parent = np.arange(len(round_.scenario.names)), round_.plan.parent
    for level in levels(parent):
        head[round_.nodes[level]] = head[round_.nodes[parent[level]]]
    return head


def _mean_gamma(problem: Ridge, shares: Vector, heads: list[Indices]) -> float:
    """Return Γ, by which F* exceeds the sum of the groups' minima, as a mean over the rounds."""

    @cache
    def least(members: tuple[int, ...]) -> float:
        return problem.minimum(shares * np.isin(np.arange(len(shares)), members))[1]

    sums = [sum(least(tuple(np.flatnonzero(head == h))) for h in set(head)) for head in heads]
    return problem.minimum(shares)[1] - fmean(sums)


def bound(study: Study) -> StudyResult:
    """Plot the bound and the measured gap against the round, for each scheme."""
    rows = each_draw(study, "descents", study.cases(), _descend, 1)
    figure, (axes,) = panels(1, "Ridge regression: the paper's bounds and the measured gap")
    summary = []
    for index, (labels, own) in enumerate(groups(rows, *next(study.cases()).labels)):
        points = [
            number | estimates(seeds, gap=geometric_mean, bound=geometric_mean)
            for number, seeds in groups(own, "round")
        ]
        name = ", ".join(map(str, labels.values()))
        colour = look(name if len(labels) == 1 else index)["color"]
        band(axes, points, "round", "bound", f"{name}: bound", color=colour, linestyle="--")
        band(axes, points, "round", "gap", f"{name}: measured", color=colour)
        line = labels | {"participants": mean(own["participants"]).value}
        summary.append(line | {"over_bound": int((own["gap"] > own["bound"]).sum())} | points[-1])
    finish(axes, "round", "F(w) − F* (loss, no unit)", yscale="log")
    return StudyResult(rows, summary, figure)
