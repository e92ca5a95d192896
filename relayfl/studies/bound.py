"""The paper's two convergence bounds, beside the gap that FedAvg leaves on ridge regression.

The bounds need a smooth, strongly convex loss, which a CNN's is not. Here L, μ and Γ are exact,
and δ² and G² are the largest values met along the way. Who takes part comes from real plans.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.files import Row
from common.randomness import generator
from common.wireless.floor import ES
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.statistics import column, geometric_mean, grouped, mean
from relayfl.studies.study import Case, Outcome, Study
from relayfl.studies.work import in_parallel
from server.round import plan_round
from server.scenario import load_scenario

_FEATURES, _SAMPLES, _RIDGE, _NOISE = 5, 100, 0.5, 0.3


@dataclass(frozen=True)
class Ridge:
    """F_n(w) = ½ w·H_n w - b_n·w + c_n, from samples whose true weights differ between nodes."""

    inputs: np.ndarray
    targets: Matrix

    @classmethod
    def drawn(cls, seed: int, nodes: int) -> "Ridge":
        rng = generator(seed, "ridge")
        truth = rng.normal(size=_FEATURES) + rng.normal(size=(nodes, _FEATURES))
        inputs = rng.normal(size=(nodes, _SAMPLES, _FEATURES))
        noise = _NOISE * rng.normal(size=(nodes, _SAMPLES))
        return cls(inputs, np.einsum("nsf,nf->ns", inputs, truth) + noise)

    def terms(self) -> tuple[np.ndarray, Matrix, Vector]:
        hessian = np.einsum("nsf,nsg->nfg", self.inputs, self.inputs) / _SAMPLES
        linear = np.einsum("nsf,ns->nf", self.inputs, self.targets) / _SAMPLES
        return hessian + _RIDGE * np.eye(_FEATURES), linear, np.square(self.targets).mean(1) / 2

    def sample_gradients(self, nodes: Indices, weights: Matrix) -> np.ndarray:
        """Shape (nodes, samples, features), each node at its own weights."""
        errors = np.einsum("nsf,nf->ns", self.inputs[nodes], weights) - self.targets[nodes]
        return self.inputs[nodes] * errors[..., None] + _RIDGE * weights[:, None]


def minimum(terms: tuple[np.ndarray, ...], shares: Vector) -> tuple[Vector, float]:
    """The minimiser and the minimum of Σ share_n F_n."""
    hessian, linear, constant = (np.tensordot(shares, term, 1) for term in terms)
    best = np.linalg.solve(hessian, linear)
    return best, float(constant - linear @ best / 2)


def _one_seed(case: Case, seed: int) -> list[Row]:
    scenario = load_scenario(replace(case.settings, seed=seed))
    steps, count = scenario.settings.train.epochs, len(scenario.names)
    problem, share = Ridge.drawn(seed, count), scenario.samples / scenario.samples.sum()
    terms, rng = problem.terms(), generator(seed, "ridge samples")
    curvature, hessian = np.linalg.eigvalsh(terms[0]), np.tensordot(share, terms[0], 1)
    mu, smooth = float(curvature.min()), float(curvature.max())
    nu, (best, least) = max(8 * smooth / mu, steps), minimum(terms, share)
    own_minima = np.array([minimum(terms, np.eye(count)[node])[1] for node in range(count)])

    weights, variance, moment = np.zeros(_FEATURES), np.zeros(count), 0.0
    gaps, served, group_gammas, head_shares = [], [], [], np.zeros(count)
    for number in range(scenario.settings.rounds):
        round_ = plan_round(scenario, number + 1)
        places = np.flatnonzero(round_.plan.taking_part)
        nodes, local = round_.nodes[places], np.tile(weights, (len(places), 1))
        for step in range(steps):
            gradients = problem.sample_gradients(nodes, local)
            variance[nodes] = np.maximum(variance[nodes], gradients.var(axis=1).sum(axis=1))
            moment = np.square(gradients).sum(axis=2).mean(axis=1).max(initial=moment)
            picked = gradients[np.arange(len(nodes)), rng.integers(_SAMPLES, size=count)[nodes]]
            local -= 2 / (mu * (nu + number * steps + step)) * picked
        if len(nodes):
            weights = np.average(local, axis=0, weights=share[nodes])
        gaps.append(float((weights - best) @ hessian @ (weights - best) / 2))
        served.append(len(nodes))
        # A relay and its children count as one node in δ_eff and Γ_eff.
        head = np.arange(count)
        for place in places[round_.plan.parent[places] != ES]:
            head[round_.nodes[place]] = round_.parent_node(place)
        minima = share * own_minima
        for relay in set(head[head != np.arange(count)]):
            minima[head == relay] = 0
            minima[relay] = minimum(terms, share * (head == relay))[1]
        group_gammas.append(least - minima.sum())
        head_shares += np.bincount(head, share, count) / scenario.settings.rounds

    relayed = scenario.settings.scheduler.name not in ("one_hop", "ris", "ideal")
    noise = head_shares @ variance if relayed else share**2 @ variance
    drift = (8 * (steps - 1) ** 2 + 4 * steps**2 / max(sum(served) / len(served), 1)) * moment
    constant = (
        2 * (noise + 6 * smooth * np.mean(group_gammas) + drift) / mu + mu * nu / 2 * best @ best
    )
    return [
        case.labels
        | {"seed": seed, "round": number, "participants": served[number - 1], "gap": gap}
        | {"bound": float(smooth / mu / (nu + number * steps - 1) * constant)}
        for number, gap in enumerate(gaps, 1)
    ]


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
