"""The channel among a round's nodes: what it is, and what the ES believes it to be."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from common.arrays import Complex, Indices, Matrix, Vector
from common.randomness import complex_normal
from common.settings import Settings
from common.wireless.channel.propagation import fading, large_scale, link_id
from common.wireless.channel.ris import reflected_amplitude
from common.wireless.floor import ES
from common.wireless.site import Site


@dataclass(frozen=True)
class Sounding:
    """Linear power gains from sender (row) to receiver (column; the last is the ES)."""

    true_gain: Matrix
    estimated_gain: Matrix
    error_gain: Matrix
    """The variance of the estimation error."""
    mean_direct_gain: Vector | None = None
    """To the ES, without fading; over all its rounds if the channel was measured."""


def sound(site: Site, nodes: Indices, round_: int, settings: Settings) -> Sounding:
    """Every link among the nodes, and from each to the ES."""
    return _sound(site, nodes, round_, settings, among=True)


def sound_direct(site: Site, round_: int, settings: Settings) -> Sounding:
    """The whole floor's links to the ES alone, as one column."""
    return _sound(site, np.arange(len(site.floor.names)), round_, settings, among=False)


def _sound(site: Site, nodes: Indices, round_: int, settings: Settings, among: bool) -> Sounding:
    csi, estimated_round = settings.csi, round_ - settings.csi.age_rounds
    channel = (_modelled if site.trace is None else _measured)(site, nodes, settings, among)
    if site.offset_db:
        channel = partial(_offset, channel, 10 ** (site.offset_db / 10))
    mean, response = channel(round_)
    true_gain = np.abs(response) ** 2
    usual = mean[:, ES] if site.trace is None else site.trace.mean_direct_gain[nodes]
    if csi.age_rounds:
        mean, response = channel(estimated_round)
    if not csi.pilots:
        return Sounding(true_gain, np.abs(response) ** 2, np.zeros_like(mean), usual)
    # Linear MMSE from noisy pilots, so that the estimate and the true channel agree.
    pilot_snr = csi.pilots * settings.pilot_power_w / settings.radio.noise_w
    link = link_id(nodes[:, None], np.append(nodes, ES) if among else ES)
    noise = complex_normal(settings.seed, "pilots", estimated_round, link) / np.sqrt(pilot_snr)
    error_gain = mean / (1 + pilot_snr * mean)
    estimate = pilot_snr * error_gain * (response + noise)
    return Sounding(true_gain, np.abs(estimate) ** 2, error_gain, usual)


Response = Callable[[int], tuple[Matrix, Complex]]
"""For a round, each link's mean gain β and complex response h."""


def _offset(channel: Response, factor: float, round_: int) -> tuple[Matrix, Complex]:
    mean, response = channel(round_)
    return factor * mean, np.sqrt(factor) * response


def _measured(site: Site, nodes: Indices, settings: Settings, among: bool) -> Response:
    def response(round_: int) -> tuple[Matrix, Complex]:
        assert site.trace is not None
        trace = site.trace
        gain = trace.gain(nodes, round_) if among else trace.direct_gain(round_)[nodes, None]
        return gain, np.sqrt(gain).astype(complex)

    return response


def _modelled(site: Site, nodes: Indices, settings: Settings, among: bool) -> Response:
    position_m, seed, channel = site.floor.position_m, settings.seed, settings.channel
    assert position_m is not None
    links = large_scale(seed, nodes, site.floor, channel, among)

    def response(round_: int) -> tuple[Matrix, Complex]:
        fade = fading(seed, links.link, links.los, round_, channel, settings.radio.bandwidth_hz)
        mean, faded = links.matrix(links.gain), links.matrix(np.sqrt(links.gain) * fade)
        if settings.scheduler.name == "ris":
            reflected = reflected_amplitude(position_m, nodes, round_, settings)
            faded[:, ES] = np.abs(faded[:, ES]) + reflected
            mean[:, ES] = (np.sqrt(mean[:, ES]) + reflected) ** 2
        return mean, faded

    return response
