"""The random channel of a link. Arguments broadcast, so one call serves many links or seeds."""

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
    """The same number for both directions, which makes links reciprocal."""
    return (np.maximum(one, other) + 2) * 2**20 + np.minimum(one, other) + 2


def consistent_draws(
    seed: ArrayLike, one_m: Matrix, other_m: Matrix, channel: Channel
) -> Matrix | None:
    """For each pair of places, a uniform value for LOS and a normal one for shadowing.

    The shape is (2, ..., n, m). None if links are independent.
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
    """Path loss and shadowing as a linear gain, and the LOS state. Both hold for a run.

    `offset_m` is the vector between the ends, shape (..., 3). `clear` forces LOS. `draws` are the
    links' `consistent_draws`, and `height_m` is that of a machine under a raised ES.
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
    """`mean_gain` from each node to the ES, or to another `end` that is mounted as it is."""
    draws = consistent_draws(seed, nodes_m, np.atleast_2d(end_m), channel)
    own = None if draws is None else draws[..., 0]
    offset_m = nodes_m - end_m
    return mean_gain(seed, link_id(nodes, end), offset_m, channel, clear, own, nodes_m[..., 2])


@dataclass(frozen=True)
class LargeScale:
    """What holds for a run. The pairs (`one`, `other`) come first, then the links to the ES."""

    among: bool
    one: Indices
    other: Indices
    link: Indices
    gain: Vector
    los: Mask
    via: Indices
    """Each node's best access point, which it keeps. The ES's own is 0."""

    def matrix(self, values: Any) -> Any:
        """From row to column, with the ES last; without `among`, that is the only column."""
        pairs = len(self.one)
        nodes = len(values) - pairs
        matrix = np.zeros((nodes, nodes * self.among + 1), values.dtype)
        matrix[self.one, self.other] = matrix[self.other, self.one] = values[:pairs]
        matrix[:, ES] = values[pairs:]
        return matrix


def large_scale(
    seed: int, nodes: Indices, floor: Floor, channel: Channel, among: bool = True
) -> LargeScale:
    """The links from `nodes` to the ES and, with `among`, to each other."""
    who, where = nodes.astype(np.intp).tobytes(), floor.places[nodes].tobytes()
    return _large_scale(
        seed, who, where, floor.access_places.tobytes(), floor.walls, channel, among
    )


@lru_cache(maxsize=2)  # most runs have the same candidates in every round
def _large_scale(
    seed: int,
    who: bytes,
    where: bytes,
    ends: bytes,
    walls: Walls | None,
    channel: Channel,
    among: bool,
) -> LargeScale:
    nodes = np.frombuffer(who, np.intp)
    places, access = (np.frombuffer(each).reshape(-1, 4) for each in (where, ends))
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
    """Unit-power fading: Rician in LOS, Rayleigh otherwise.

    Over a band with a delay spread, it is the root of the mean power across the band.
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
    """AR(1) over rounds, as a sum of past innovations cut where they fall below 1%.

    So any round can be drawn without the ones before it.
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
    """The same process from a few draws, where a band's many modes would need thousands.

    Rounds far apart are independent, and each midpoint is drawn given the two ends around it.
    `_scattered` stays for flat fading, whose values released runs depend on.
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
    """The band's independent modes: each one's share of the scattered and of the direct power.

    `width` is bandwidth × delay spread. With exponentially falling echoes, tones Δf apart
    correlate as 1 / (1 + 2πj Δf spread), and the modes are that matrix's eigenvectors.
    """
    tones = np.arange(min(_TONES, 32 + math.ceil(16 * width)))
    apart = (tones[:, None] - tones) * (width / len(tones))
    shares, shapes = np.linalg.eigh(1 / (1 + 2j * np.pi * apart) / len(tones))
    shares = shares[::-1].clip(0)
    direct = np.abs(shapes.sum(axis=0)[::-1]) ** 2 / len(tones)
    variance = np.cumsum(shares**2)
    kept = np.searchsorted(variance, 0.99 * variance[-1]) + 1 + _SPARE_MODES
    return shares[:kept], direct[:kept]
