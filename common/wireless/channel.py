"""The channel among a round's nodes: what it is, and what the ES believes it to be."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Complex, Indices, Matrix
from common.randomness import complex_normal
from common.settings import Settings
from common.wireless.floor import ES
from common.wireless.pathloss import between_machines
from common.wireless.propagation import consistent_draws, fading, gains_to, link_id, mean_gain
from common.wireless.ris import reflected_amplitude
from common.wireless.site import Site, load_site

__all__ = ["Site", "Sounding", "load_site", "sound"]


@dataclass(frozen=True)
class Sounding:
    """Linear power gains from sender (row) to receiver (column; the last is the ES)."""

    true_gain: Matrix
    estimated_gain: Matrix
    error_gain: Matrix
    """The variance of the estimation error."""


def sound(site: Site, nodes: Indices, round_: int, settings: Settings) -> Sounding:
    csi = settings.csi
    mean, response = _response(site, nodes, round_, settings)
    true_gain = np.abs(response) ** 2
    estimated_round = round_ - csi.age_rounds
    if csi.age_rounds:
        mean, response = _response(site, nodes, estimated_round, settings)
    if not csi.pilots:
        return Sounding(true_gain, np.abs(response) ** 2, np.zeros_like(mean))
    # Linear MMSE from noisy pilots, so that the estimate and the true channel agree.
    pilot_snr = csi.pilots * settings.pilot_power_w / settings.radio.noise_w
    link = link_id(nodes[:, None], np.append(nodes, ES))
    noise = complex_normal(settings.seed, "pilots", estimated_round, link) / np.sqrt(pilot_snr)
    error_gain = mean / (1 + pilot_snr * mean)
    estimate = pilot_snr * error_gain * (response + noise)
    return Sounding(true_gain, np.abs(estimate) ** 2, error_gain)


def _response(
    site: Site, nodes: Indices, round_: int, settings: Settings
) -> tuple[Matrix, Complex]:
    """Each link's mean gain β and complex response h, shape (n, n + 1)."""
    if site.trace is not None:
        gain = site.trace.gain(nodes, round_)
        return gain, np.sqrt(gain).astype(complex)
    position_m, ends = site.floor.position_m, np.append(nodes, ES)
    assert position_m is not None
    one, other = np.triu_indices(len(ends), 1)
    link = link_id(ends[one], ends[other])
    seed, channel, ends_m = settings.seed, settings.channel, position_m[ends]
    low, to_es = between_machines(channel), other == len(nodes)
    draws = consistent_draws(seed, ends_m, ends_m, low)
    own = None if draws is None else draws[:, one, other]
    gain, los = mean_gain(seed, link, ends_m[one] - ends_m[other], low, draws=own)
    gain[to_es], los[to_es] = gains_to(seed, nodes, ends_m[:ES], ES, ends_m[ES], channel)
    faded = np.sqrt(gain) * fading(seed, link, los, round_, channel, settings.radio.bandwidth_hz)
    mean, response = np.zeros((len(ends), len(ends))), np.zeros((len(ends), len(ends)), complex)
    mean[one, other] = mean[other, one] = gain
    response[one, other] = response[other, one] = faded
    mean, response = mean[:ES], response[:ES]
    if settings.scheduler.name == "ris":
        reflected = reflected_amplitude(position_m, nodes, round_, settings)
        response[:, ES] = np.abs(response[:, ES]) + reflected
        mean[:, ES] = (np.sqrt(mean[:, ES]) + reflected) ** 2
    return mean, response
