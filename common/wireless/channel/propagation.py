"""Draw the random channel of a link: its large-scale gain, and its fading in each round.

Arguments broadcast, so one call serves many links or many seeds.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Complex, Indices, Mask, Matrix, Vector
from common.randomness import Purpose, complex_normal, normal, uniform
from common.settings import Channel
from common.settings.wireless import MAX_NODES
from common.wireless.channel import pathloss
from common.wireless.channel.field import link_field
from common.wireless.floor import ES, Floor
from common.wireless.floor.obstacles import Walls, obstruction_db

_FORGOTTEN = 0.01
_BLOCK = 16_384  # values drawn at a time
_TONES = 512
_SPARE_MODES = 4  # they carry a narrow band through its deep fades


def link_id(one: ArrayLike, other: ArrayLike) -> Indices:
    """Return a number that identifies a link. Both directions share it, so links are reciprocal."""
    return (np.maximum(one, other) + 2) * 2**20 + np.minimum(one, other) + 2


def consistent_draws(
    seed: ArrayLike, one_m: Matrix, other_m: Matrix, channel: Channel
) -> Matrix | None:
    """Draw spatially consistent values for each pair of positions, with shape (2, ..., n, m).

    The first is a uniform value for the LOS state, and the second a normal one for the shadowing.
    The result is None if the settings make links independent.
    """
    if not channel.shadowing_correlation_m:
        return None
    from scipy.special import ndtr  # `plan` starts without scipy where it can

    sight = link_field(seed, "los", one_m, other_m, pathloss.los_correlation_m(channel))
    shadow = link_field(seed, "shadowing", one_m, other_m, channel.shadowing_correlation_m)
    return np.stack([ndtr(sight), shadow])


def mean_gain(
    seed: ArrayLike,
    link: Indices,
    offset_m: Matrix,
    channel: Channel,
    clear: bool = False,
    draws: Matrix | None = None,
    height_m: Any = 0,
) -> tuple[Vector, Mask]:
    """Draw each link's linear gain β without fading, and its LOS state. Both hold for a whole run.

    `offset_m` is the vector between the link's ends, with shape (..., 3). `clear` forces LOS.
    `draws` are the links' `consistent_draws`, and `height_m` is the height of a machine under a
    raised ES.
    """
    if draws is None:
        sight, shadow = uniform(seed, "los", link), normal(seed, "shadowing", link)
    else:
        sight, shadow = draws
    ground_m2 = offset_m[..., 0] ** 2 + offset_m[..., 1] ** 2
    rise_m = np.abs(offset_m[..., 2])
    los = clear | (sight < pathloss.los_probability(np.sqrt(ground_m2), channel, height_m, rise_m))
    loss_db = pathloss.path_loss_db(np.sqrt(ground_m2 + rise_m**2), los, channel)
    loss_db = loss_db + pathloss.shadowing_db(los, channel) * shadow
    return np.exp(loss_db * (-math.log(10) / 10)), los


def gains_to(
    seed: ArrayLike,
    nodes: Indices,
    nodes_m: Matrix,
    end: int,
    end_m: Matrix,
    channel: Channel,
    clear: bool = False,
) -> tuple[Vector, Mask]:
    """Return `mean_gain` from each node to `end`, which is the ES or is mounted as the ES is."""
    draws = consistent_draws(seed, nodes_m, np.atleast_2d(end_m), channel)
    own = None if draws is None else draws[..., 0]
    offset_m = nodes_m - end_m
    return mean_gain(seed, link_id(nodes, end), offset_m, channel, clear, own, nodes_m[..., 2])


@dataclass(frozen=True)
class LargeScale:
    """This is the large-scale state of a set of links, which holds for a whole run.

    `link`, `gain` and `los` list the pairs of nodes (`one`, `other`) first, and then each node's
    link to the ES.
    """

    among: bool
    one: Indices
    other: Indices
    link: Indices
    gain: Vector
    los: Mask
    via: Indices
    """This indexes each node's best access point, which it keeps for the run. The ES's own is 0."""

    def matrix(self, values: Any) -> Any:
        """Arrange one value for each link as a matrix from sender (row) to receiver (column).

        The last column is the ES. Without `among`, it is the only column.
        """
        pairs = len(self.one)
        nodes = len(values) - pairs
        matrix = np.zeros((nodes, nodes * self.among + 1), values.dtype)
        matrix[self.one, self.other] = matrix[self.other, self.one] = values[:pairs]
        matrix[:, ES] = values[pairs:]
        return matrix


def large_scale(
    seed: int, nodes: Indices, floor: Floor, channel: Channel, among: bool = True
) -> LargeScale:
    """Draw the links from `nodes` to the ES and, with `among`, the links between those nodes."""
    who, where = nodes.astype(np.intp), np.vstack([floor.places[nodes], floor.access_places])
    return _large_scale(seed, who.tobytes(), where.tobytes(), floor.walls, channel, among)


@lru_cache(maxsize=2)  # most runs have the same candidates in every round
def _large_scale(
    seed: int, who: bytes, where: bytes, walls: Walls | None, channel: Channel, among: bool
) -> LargeScale:
    nodes = np.frombuffer(who, np.intp)
    places, access = np.split(np.frombuffer(where).reshape(-1, 4), [len(nodes)])
    nodes_m = places[:, :3].copy()
    low = pathloss.between_machines(channel)
    one, other = np.triu_indices(len(nodes) * among, 1)
    link = link_id(nodes[one], nodes[other])
    draws = consistent_draws(seed, nodes_m, nodes_m, low) if len(one) else None
    own = None if draws is None else draws[:, one, other]
    gain, los = mean_gain(seed, link, nodes_m[one] - nodes_m[other], low, draws=own)
    if len(one) and (walls or np.ptp(places[:, 3])):
        gain *= 10 ** (-obstruction_db(places, places, walls, channel.carrier_ghz)[one, other] / 10)

    numbers = np.array([ES, *range(MAX_NODES + 1, MAX_NODES + len(access))])  # which no node has
    pairs = zip(numbers.tolist(), access[:, :3], strict=True)
    each = [gains_to(seed, nodes, nodes_m, number, end_m, channel) for number, end_m in pairs]
    direct, seen = np.array([own for own, _ in each]), np.array([own for _, own in each])
    direct *= 10 ** (-obstruction_db(access, places, walls, channel.carrier_ghz) / 10)
    via = direct.argmax(axis=0)
    best = via, np.arange(len(nodes))
    link = np.append(link, link_id(nodes, numbers[via]))
    gain, los = np.append(gain, direct[best]), np.append(los, seen[best])
    return LargeScale(among, one, other, link, gain, los, via)


def fading(
    seed: ArrayLike,
    link: Indices,
    los: Mask,
    round_: int,
    channel: Channel,
    bandwidth_hz: float = 0,
) -> Complex:
    """Draw each link's fading coefficient of unit power: Rician in LOS, and Rayleigh otherwise.

    If the band has a delay spread, the result is the root of the mean power across the band.
    """
    k_factor = np.where(los, 10 ** (channel.rician_k_db / 10), 0.0)
    if not (width := bandwidth_hz * (channel.delay_spread_ns or 0) / 1e9):
        scattered = _scattered(seed, "fading", link, round_, channel.correlation)
        return (np.sqrt(k_factor) + scattered) / np.sqrt(k_factor + 1)
    scatter_shares, direct_shares = _modes(width)
    # The weak modes are many, and are taken at their mean.
    power = max(1 - scatter_shares.sum(), 0) + k_factor * max(1 - direct_shares.sum(), 0)
    shape = np.broadcast_shapes(np.shape(seed), link.shape)
    names = [f"fading {mode}" for mode in range(len(scatter_shares))]
    purposes = np.reshape(names, (-1,) + (1,) * len(shape))
    block = max(1, _BLOCK // max(math.prod(shape), 1))
    modes = itertools.chain.from_iterable(
        _bridged(seed, purposes[start : start + block], link, round_, channel.correlation)
        for start in range(0, len(purposes), block)
    )
    for scatter, direct, scattered in zip(scatter_shares, direct_shares, modes, strict=True):
        power = power + np.abs(np.sqrt(k_factor * direct) + np.sqrt(scatter) * scattered) ** 2
    return np.sqrt(power / (k_factor + 1)).astype(complex)


def _scattered(seed: ArrayLike, purpose: str, link: Indices, round_: int, rho: float) -> Complex:
    """Draw the scattered part of the fading, which is an AR(1) process over rounds.

    It is a sum of past innovations, cut off where their weight falls below 1%. So any round can be
    drawn without the rounds before it.
    """
    taps = rho ** np.arange(math.ceil(math.log(_FORGOTTEN, rho)) + 1 if rho else 1)
    taps = taps / np.linalg.norm(taps)
    scattered = np.zeros(np.broadcast_shapes(np.shape(seed), link.shape), complex)
    block = max(1, _BLOCK // max(scattered.size, 1))
    for start in range(0, len(taps), block):
        ages = np.arange(start, min(start + block, len(taps))).reshape(-1, *[1] * scattered.ndim)
        scattered += (taps[ages] * complex_normal(seed, purpose, round_ - ages, link)).sum(axis=0)
    return scattered


def _bridged(seed: ArrayLike, purpose: Purpose, link: Indices, round_: int, rho: float) -> Complex:
    """Draw the same AR(1) process as `_scattered`, from far fewer random values.

    A band's many modes would otherwise need thousands. Rounds far apart are independent, and each
    midpoint is drawn given the two ends around it. Flat fading keeps `_scattered`, because released
    runs depend on its values.
    """
    span = 2 ** max(0, math.ceil(math.log2(math.log(_FORGOTTEN**2, rho)))) if rho else 1
    start = round_ // span * span
    left = complex_normal(seed, purpose, start, link)
    right = left if start == round_ else complex_normal(seed, purpose, start + span, link)
    while start != round_:
        span //= 2
        near, fresh = rho**span, complex_normal(seed, purpose, start + span, link)
        middle = (near * (left + right) + math.sqrt(1 - near**4) * fresh) / (1 + near**2)
        if round_ < start + span:
            right = middle
        else:
            start, left = start + span, middle
    return left


@cache
def _modes(width: float) -> tuple[Vector, Vector]:
    """Split a band into independent modes, and return their shares of scattered and direct power.

    `width` is bandwidth × delay spread. With exponentially falling echoes, tones Δf apart correlate
    as 1 / (1 + 2πj Δf spread), and the modes are the eigenvectors of that matrix.
    """
    tones = np.arange(min(_TONES, 32 + math.ceil(16 * width)))
    apart = (tones[:, None] - tones) * (width / len(tones))
    shares, shapes = np.linalg.eigh(1 / (1 + 2j * np.pi * apart) / len(tones))
    shares = shares[::-1].clip(0)
    direct = np.abs(shapes.sum(axis=0)[::-1]) ** 2 / len(tones)
    variance = np.cumsum(shares**2)
    kept = np.searchsorted(variance, 0.99 * variance[-1]) + 1 + _SPARE_MODES
    return shares[:kept], direct[:kept]
