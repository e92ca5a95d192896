"""Run FedAvg on ridge regression, whose constants in the convergence bounds are known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.randomness import generator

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
