"""Sound the channel: find the true gains among a round's nodes, and the ES's estimate of them."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.randomness import complex_normal
from common.settings import Settings
from common.wireless.channel.propagation import link_id
from common.wireless.floor import ES
from common.wireless.site import Site


@dataclass(frozen=True)
class Sounding:
    """These are linear power gains from sender (row) to receiver (column).

    The last column is the ES.
    """

    true_gain: Matrix
    estimated_gain: Matrix
    error_gain: Matrix
    """This is the variance of the estimation error."""
    mean_direct_gain: Vector | None = None
    """This is each node's gain to the ES without fading, or over all rounds of a trace."""


def sound_direct(site: Site, round_: int, settings: Settings) -> Sounding:
    """Sound only the links to the ES, for the whole floor. The gains have one column."""
    return sound(site, np.arange(len(site.floor.names)), round_, settings, among=False)


def sound(
    site: Site, nodes: Indices, round_: int, settings: Settings, among: bool = True
) -> Sounding:
    """Sound the links from n nodes to the ES and, with `among`, between those nodes.

    The estimate is `csi.age_rounds` old. With pilots of total SNR s for a gain of 1, a link of mean
    gain β has the error variance β / (1 + s β).
    """
    csi, estimated_round = settings.csi, round_ - settings.csi.age_rounds
    mean, response, usual = site.channel(nodes, round_, settings, among)
    true_gain = np.abs(response) ** 2
    if usual is None:
        usual = mean[:, ES]
    if site.has_rates:  # they were measured, so there is nothing to estimate
        return Sounding(mean, mean, np.zeros_like(mean), usual)
    if csi.age_rounds:
        mean, response, _ = site.channel(nodes, estimated_round, settings, among)
    if not csi.pilots:
        return Sounding(true_gain, np.abs(response) ** 2, np.zeros_like(mean), usual)
    # Linear MMSE from noisy pilots, so that the estimate and the true channel agree.
    pilot_snr = csi.pilots * settings.pilot_power_w / settings.radio.noise_w
    link = link_id(nodes[:, None], np.append(nodes, ES) if among else ES)
    noise = complex_normal(settings.seed, "pilots", estimated_round, link) / np.sqrt(pilot_snr)
    error_gain = mean / (1 + pilot_snr * mean)
    estimate = pilot_snr * error_gain * (response + noise)
    return Sounding(true_gain, np.abs(estimate) ** 2, error_gain, usual)
