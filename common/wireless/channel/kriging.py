"""Predict a floor's links from some that were measured: a Gaussian process on links, in dB.

A gain is the sum of a line in log distance, shadowing with the covariance of `field.py`, a term
for each end, and noise, less a fitted multiple of what its walls should take. How these share the
variance, and the shadowing's range, are averaged over a grid by how well each explains the data.
So a few links give wide draws, not a confident fit.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from common.arrays import Indices, Matrix, Vector
from common.randomness import generator, normal, uniform
from common.settings import Channel
from common.wireless.channel.pathloss import MIN_DISTANCE_M, between_machines, mean_loss_db
from common.wireless.floor import Floor
from common.wireless.floor.obstacles import obstruction_db

WEIGHED_LINKS = 400
"""At most this many links weigh the grid and give the errors.

Draws are conditional on all links.
"""
# The priors. The spread σ is about 6 dB, on the strength of three links. In units of σ: how far
# the level, the slope for each decade, and the ES's own antenna may be from the hall's.
_SPREAD_DB, _STRENGTH, _TREND = 6.0, 3, np.array([5, 1.5, 0.7])
_WALLS_DOUBT = 0.4  # as a share of their loss
_RANGES = np.geomspace(0.01, 0.64, 7)  # of the floor's length
_NOISE_SHARES, _END_SHARES = (0.03, 0.1, 0.25, 0.5, 0.8), (0, 0.25, 0.6)
_INDEPENDENT = 0.25  # the prior chance that distance says all
_MOST_DB = -1e-3  # no link amplifies
_KEPT_VALUES = 40_000_000


class Covariance(NamedTuple):
    """This is one candidate covariance: the shadowing's range, and each term's share of the
    variance.
    """

    range_m: float
    shadowing: float
    ends: float
    noise: float


@dataclass(frozen=True)
class Fit:
    """These figures summarise a fit for the user."""

    exponent: float
    gain_at_1_m_db: float
    shadowing_db: float
    """This is the spread of the measured gains about the fitted line."""
    range_m: float | None
    """This is the shadowing's range, or None if links seem independent or too few were measured."""
    error_db: float
    """This is the RMS error of predicting each link when it is left out of the fit."""
    distance_error_db: float
    """This is the leave-one-out error of the line in log distance alone."""


class Kriging:
    """This Gaussian process is fitted to measured links, and draws the gains of all other links.

    The measured links are the pairs (`one`, `other`) of the floor's places, with one < other. The
    last `access_points` nodes of the floor are mounted as the ES is. `by_distance` fits only the
    line in log distance.
    """

    def __init__(
        self,
        floor: Floor,
        one: Indices,
        other: Indices,
        gain_db: Vector,
        hall: Channel,
        by_distance: bool = False,
        access_points: int = 0,
    ) -> None:
        self._floor, self._one, self._other, self._hall = floor, one, other, hall
        self._es = len(floor.names) - access_points
        self._distance_m = _distances_m(floor.places[:, :3])
        self._middle = float(_decades(self._distance_m[one, other]).mean())
        self._prior_db = self._prior_line()
        self._features, prior_db = self._trend(floor.places, one, other)
        self._residual_db = gain_db - prior_db
        length_m = max(float(self._distance_m.max()), MIN_DISTANCE_M)
        grid = itertools.product(_RANGES * length_m, _NOISE_SHARES, _END_SHARES)
        self._shapes = [Covariance(length_m, 0, 0, 1)] + [
            Covariance(range_m, (1 - noise) * (1 - ends), (1 - noise) * ends, noise)
            for range_m, noise, ends in (() if by_distance else grid)
        ]
        self._solutions: dict[int, tuple[Any, Vector]] = {}
        self._weights, self._errors_db = self._weigh()

    def _prior_line(self) -> Vector:
        """Return the hall's gain at the middle distance, and its slope in dB for each decade."""
        around_m = 10 ** (self._middle + np.array([0, -0.25, 0.25]))
        middle, near, far = -mean_loss_db(around_m, 0, 0, between_machines(self._hall))
        return np.array([middle, 2 * (far - near)])

    def _trend(self, places: Matrix, one: Indices, other: Indices) -> tuple[Matrix, Vector]:
        """Return each link's features and prior mean. Places from `_es` on are access points."""
        position_m = places[:, :3]
        offset_m, to_es = position_m[one] - position_m[other], other >= self._es
        decades = _decades(np.linalg.norm(offset_m, axis=1)) - self._middle
        prior_db = self._prior_db[0] + self._prior_db[1] * decades
        ground_m = np.hypot(offset_m[to_es, 0], offset_m[to_es, 1])
        height_m, rise_m = position_m[one[to_es], 2], abs(offset_m[to_es, 2])
        low_db = mean_loss_db(ground_m, height_m, rise_m, between_machines(self._hall))
        # What an ES above the clutter gains.
        prior_db[to_es] += low_db - mean_loss_db(ground_m, height_m, rise_m, self._hall)
        features = np.c_[np.ones(len(one)), decades, to_es] * _TREND
        if not self._floor.has_obstacles:
            return features, prior_db
        walls, carrier_ghz = self._floor.walls, self._hall.carrier_ghz
        behind_db = obstruction_db(places, places, walls, carrier_ghz)[one, other]
        return np.c_[features, behind_db * _WALLS_DOUBT / _SPREAD_DB], prior_db - behind_db

    def _covariances(self, shapes: list[Covariance], links: Any) -> Any:
        a, b, features = self._one[links], self._other[links], self._features[links]
        shared = sum(np.equal.outer(x, y).astype(np.int8) for x in (a, b) for y in (a, b))
        trend = features @ features.T
        for range_m, alike in itertools.groupby(shapes, lambda shape: shape.range_m):
            rho = np.exp(-self._distance_m / range_m)
            field = rho[a][:, a] * rho[b][:, b] + rho[a][:, b] * rho[b][:, a]
            scale = np.hypot(1, rho[a, b])
            field /= np.outer(scale, scale)
            for shape in alike:
                covariance = trend + shape.shadowing * field + shape.ends / 2 * shared
                covariance[np.diag_indices(len(a))] += shape.noise
                yield covariance

    def _weigh(self) -> tuple[Vector, tuple[float, float]]:
        """Return each shape's posterior probability, and the two leave-one-out errors.

        A link that is left out has no say in the weights that predict it.
        """
        links = generator(0, "weighed links").permutation(len(self._one))[:WEIGHED_LINKS]
        y = self._residual_db[links]
        whole, without, misses = [], [], []
        for covariance in self._covariances(self._shapes, links):
            root = linalg.cholesky(covariance, lower=True)
            inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
            white, precision = inverse_root @ y, np.square(inverse_root).sum(axis=0)
            miss = white @ inverse_root / precision
            log_size, squares = 2 * np.log(root.diagonal()).sum(), white @ white
            whole.append(_evidence(log_size, squares, len(y)))
            other_squares = squares - miss**2 * precision
            without.append(_evidence(log_size + np.log(precision), other_squares, len(y) - 1))
            misses.append(miss)
        prior = np.zeros(len(whole))
        prior[0] = np.log(max(len(whole) - 1, 1) * _INDEPENDENT / (1 - _INDEPENDENT))
        miss = (special.softmax(prior[:, None] + without, axis=0) * misses).sum(axis=0)
        return special.softmax(prior + whole), (_rms(miss), _rms(misses[0]))

    def _solved(self, index: int) -> tuple[Any, Vector]:
        if index not in self._solutions:
            if len(self._solutions) * len(self._one) ** 2 > _KEPT_VALUES:
                self._solutions.clear()
            covariance = next(self._covariances([self._shapes[index]], slice(None)))
            factor = linalg.cho_factor(covariance, lower=True, overwrite_a=True)
            self._solutions[index] = factor, linalg.cho_solve(factor, self._residual_db)
        return self._solutions[index]

    @cached_property
    def fit(self) -> Fit:
        likeliest = 0 if self._weights[0] >= 0.5 else 1 + int(self._weights[1:].argmax())
        trend = self._features.T @ self._solved(likeliest)[1]
        level_db, slope_db = self._prior_db + trend[:2] * _TREND[:2]
        log_ranges = np.log([shape.range_m for shape in self._shapes[1:]])
        return Fit(
            float(-slope_db / 10),
            float(level_db - slope_db * self._middle),
            _rms(self._residual_db - self._features @ trend),
            float(np.exp(np.average(log_ranges, weights=self._weights[1:]))) if likeliest else None,
            *self._errors_db,
        )

    def gains_db(self, seed: int) -> Matrix:
        return self._draw(seed, self._floor.places)[:-1]

    def to_spots_db(self, seed: int, spots: Matrix) -> Matrix:
        nodes = len(self._floor.names)
        return self._draw(seed, np.r_[self._floor.places, spots])[:nodes, nodes + 1 :]

    def _draw(self, seed: int, where: Matrix) -> Matrix:
        """Draw all gains from the prior, and correct them by kriging their misses at the data."""
        chance, spread_chance = uniform(seed, "survey fit", np.arange(2))
        index = int(np.searchsorted(np.cumsum(self._weights)[:-1], chance))
        shape = self._shapes[index]
        (factor, weights) = self._solved(index)
        squares = _STRENGTH * _SPREAD_DB**2 + weights @ self._residual_db
        spread_db = np.sqrt(squares / special.chdtri(_STRENGTH + len(weights), spread_chance))

        places = np.arange(len(where))
        rho = np.exp(-_distances_m(where[:, :3]) / shape.range_m)
        scale, root = np.hypot(1, rho), np.linalg.cholesky(rho + 1e-8 * np.eye(len(rho)))
        shadowing, noise = (normal(seed, f"survey {n}", places[:, None], places) for n in range(2))
        half = np.sqrt(shape.shadowing) * (root @ shadowing @ root.T) / scale
        half += np.sqrt(shape.noise) * noise
        half += np.sqrt(shape.ends) * normal(seed, "survey ends", places)
        gain_db = spread_db * (half + half.T) / np.sqrt(2)
        trend = spread_db * normal(seed, "survey trend", np.arange(self._features.shape[1]))

        missed_db = self._residual_db - gain_db[self._one, self._other] - self._features @ trend
        weights = linalg.cho_solve(factor, missed_db)
        link_weights = np.zeros_like(rho)
        link_weights[self._one, self._other] = link_weights[self._other, self._one] = weights
        shadowing_db = shape.shadowing * (rho @ (link_weights / scale) @ rho) / scale
        gain_db += shadowing_db + shape.noise * link_weights
        end_weights = link_weights.sum(axis=0)
        gain_db += shape.ends / 2 * np.add.outer(end_weights, end_weights)

        one, other = np.triu_indices(len(places), 1)
        features, prior_db = self._trend(where, one, other)
        gain_db[one, other] += prior_db + features @ (trend + self._features.T @ weights)
        gain_db[other, one] = gain_db[one, other]
        return np.minimum(gain_db, _MOST_DB)


def _evidence(log_size: Any, squares: Any, count: int) -> Any:
    """Return the log likelihood with σ integrated out, up to a constant."""
    return -(log_size + (_STRENGTH + count) * np.log(_STRENGTH * _SPREAD_DB**2 + squares)) / 2


def _distances_m(position_m: Matrix) -> Matrix:
    return np.linalg.norm(position_m[:, None] - position_m, axis=-1)


def _decades(distance_m: Vector) -> Vector:
    return np.log10(np.maximum(distance_m, MIN_DISTANCE_M))


def _rms(values: Vector) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
