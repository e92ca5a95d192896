"""Compare the paper's two convergence bounds with the gap that FedAvg leaves on ridge regression.

The bounds need a smooth, strongly convex loss, which a CNN's is not. Here L, μ and Γ are exact, and
δ² and G² are the largest values met along the way. Who takes part comes from real plans.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from statistics import fmean

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.files import Row
from common.randomness import generator
from common.wireless.plan import levels
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.statistics import estimates, geometric_mean, groups, mean
from relayfl.studies.study import Case, Study, StudyResult
from relayfl.studies.work import each_draw
from server.round.planning import Round, plan_round
from server.round.scenario import Scenario

_FEATURES, _SAMPLES, _RIDGE, _NOISE = 5, 100, 0.5, 0.3


@dataclass(frozen=True)
class Ridge:
    """A ridge regression whose true weights differ between the nodes.

    Node n has the loss F_n(w) = ½ w·H_n w - b_n·w + c_n.
    """

    inputs: np.ndarray
    targets: Matrix

    @classmethod
    def drawn(cls, seed: int, nodes: int) -> "Ridge":
        rng = generator(seed, "ridge")
        truth = rng.normal(size=_FEATURES) + rng.normal(size=(nodes, _FEATURES))
        inputs = rng.normal(size=(nodes, _SAMPLES, _FEATURES))
        noise = _NOISE * rng.normal(size=(nodes, _SAMPLES))
        return cls(inputs, np.einsum("nsf,nf->ns", inputs, truth) + noise)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, Matrix, Vector]:
        hessian = np.einsum("nsf,nsg->nfg", self.inputs, self.inputs) / _SAMPLES
        linear = np.einsum("nsf,ns->nf", self.inputs, self.targets) / _SAMPLES
        return hessian + _RIDGE * np.eye(_FEATURES), linear, np.square(self.targets).mean(1) / 2

    def curvature(self) -> tuple[float, float]:
        """Return μ and L, the least and the largest curvature of any node's loss."""
        values = np.linalg.eigvalsh(self._terms[0])
        return float(values.min()), float(values.max())

    def minimum(self, shares: Vector) -> tuple[Vector, float]:
        """Return the minimiser and the minimum of Σ share_n F_n."""
        hessian, linear, constant = (np.tensordot(shares, term, 1) for term in self._terms)
        best = np.linalg.solve(hessian, linear)
        return best, float(constant - linear @ best / 2)

    def gap(self, weights: Vector, shares: Vector) -> float:
        """Return F(w) - F*, without subtracting two nearly equal losses."""
        error = weights - self.minimum(shares)[0]
        return float(error @ np.tensordot(shares, self._terms[0], 1) @ error / 2)

    def sample_gradients(self, nodes: Indices, weights: Matrix) -> np.ndarray:
        """Return the gradients, shaped (nodes, samples, features), at each node's own weights."""
        errors = np.einsum("nsf,nf->ns", self.inputs[nodes], weights) - self.targets[nodes]
        return self.inputs[nodes] * errors[..., None] + _RIDGE * weights[:, None]


@dataclass(frozen=True)
class Descent:
    """What was measured during one run of FedAvg."""

    gaps: list[float]
    """The gap F(w) - F* after each round."""
    variance: Vector
    """δ_n², the largest variance of each node's sample gradients."""
    moment: float
    """G², the largest mean square of any node's sample gradients."""


def descend(
    problem: Ridge, shares: Vector, participants: list[Indices], rates: Matrix, seed: int
) -> Descent:
    """Run FedAvg from zero, one sample a step. `rates` are learning rates by round and step."""
    rng, count = generator(seed, "ridge samples"), len(shares)
    weights = np.zeros(_FEATURES)
    gaps = []
    variance = np.zeros(count)
    moment = 0.0
    for nodes, round_rates in zip(participants, rates, strict=True):
        local = np.tile(weights, (len(nodes), 1))
        for rate in round_rates:
            gradients = problem.sample_gradients(nodes, local)
            variance[nodes] = np.maximum(variance[nodes], gradients.var(axis=1).sum(axis=1))
            moment = np.square(gradients).sum(axis=2).mean(axis=1).max(initial=moment)
            picks = rng.integers(_SAMPLES, size=count)  # for everyone, so that schemes are paired
            local -= rate * gradients[np.arange(len(nodes)), picks[nodes]]
        if len(nodes):
            weights = np.average(local, axis=0, weights=shares[nodes])
        gaps.append(problem.gap(weights, shares))
    return Descent(gaps, variance, moment)


def _measure(case: Case, scenario: Scenario) -> list[Row]:
    """Run FedAvg on one draw, and return the gap and its bound after each round."""
    settings = scenario.settings
    problem = Ridge.drawn(settings.seed, len(scenario.names))
    shares = scenario.samples / scenario.samples.sum()
    participants, heads = [], []
    for number in range(settings.rounds):
        round_ = plan_round(scenario, number + 1)
        participants.append(round_.nodes[round_.plan.taking_part])
        heads.append(group_heads(round_))

    mu, smooth = problem.curvature()
    steps = settings.train.steps or settings.train.epochs
    nu, steps_before = max(8 * smooth / mu, steps), np.arange(settings.rounds * steps)
    rates = (2 / (mu * (nu + steps_before))).reshape(-1, steps)
    descent = descend(problem, shares, participants, rates, settings.seed)

    # A relay and all nodes below it count as one node in δ_eff and Γ_eff.
    if not settings.scheduler.may_relay:
        noise = shares**2 @ descent.variance
    else:
        noise = np.mean([shares @ descent.variance[head] for head in heads])
    taking_part = max(fmean(map(len, participants)), 1)
    drift = (8 * (steps - 1) ** 2 + 4 * steps**2 / taking_part) * descent.moment
    gamma = _mean_gamma(problem, shares, heads)
    best, _ = problem.minimum(shares)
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
    rows = each_draw(study, "descents", study.cases(), _measure, 1)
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
