"""Define where a floor's links come from: a channel model, or a file of measurements."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from common.arrays import Complex, Indices, Matrix, Vector
from common.settings import Settings
from common.wireless.channel.propagation import fading, large_scale
from common.wireless.channel.ris import reflected_amplitude
from common.wireless.floor import ES, Floor
from common.wireless.floor.trace import Trace


class TrueChannel(NamedTuple):
    """These are one round's links from sender (row) to receiver (column).

    The last column is the ES.
    """

    mean_gain: Matrix
    """This is the linear power gain β without fading. A gain of 0 means that there is no link."""
    response: Complex
    """This is the complex response h. The round's power gain is |h|²."""
    long_term_direct_gain: Vector | None = None
    """This is each node's gain to the ES over all rounds, if `mean_gain` changes between rounds."""


class LinkSource(Protocol):
    """This gives a `Site` its links. It is asked anew for each round.

    A round may be asked for twice, or out of order: stale CSI looks back, and the next round is
    planned ahead. Pilots, fade margins and relay permissions are applied by the callers.
    """

    @property
    def has_rates(self) -> bool:
        """Return whether each `mean_gain` is the link's measured goodput in bit/s, and no gain.

        The modem `Goodput` then answers for the links, and `response` is not used.
        """

    def channel(
        self, floor: Floor, nodes: Indices, round_: int, settings: Settings, among: bool
    ) -> TrueChannel:
        """Return the links of these n nodes of the floor in one round.

        The shape is (n, n + 1) with `among`. Otherwise it is (n, 1): only the links to the ES.
        """

    def pdr(self, nodes: Indices, round_: int) -> Matrix | None:
        """Return each link's measured packet delivery ratio, with shape (n, n + 1).

        It is NaN for a link that was not measured, and None if no link was.
        """

    def via(self, floor: Floor, settings: Settings) -> Indices:
        """Return each machine's access point, as an index into `channel.server`."""


class ModelledLinks:
    """These links are drawn from the hall's model: h = √β × fading, with β fixed for a run."""

    has_rates = False

    def channel(
        self, floor: Floor, nodes: Indices, round_: int, settings: Settings, among: bool
    ) -> TrueChannel:
        seed, channel = settings.seed, settings.channel
        links = large_scale(seed, nodes, floor, channel, among)
        fade = fading(seed, links.link, links.los, round_, channel, settings.radio.bandwidth_hz)
        mean, faded = links.matrix(links.gain), links.matrix(np.sqrt(links.gain) * fade)
        if settings.scheduler.name == "ris":
            reflected = reflected_amplitude(floor.places[:, :3], nodes, round_, settings)
            faded[:, ES] = np.abs(faded[:, ES]) + reflected
            mean[:, ES] = (np.sqrt(mean[:, ES]) + reflected) ** 2
        return TrueChannel(mean, faded)

    def pdr(self, nodes: Indices, round_: int) -> None:
        return None

    def via(self, floor: Floor, settings: Settings) -> Indices:
        nodes = np.arange(len(floor.names))
        return large_scale(settings.seed, nodes, floor, settings.channel, among=False).via


@dataclass(frozen=True)
class FileLinks:
    """These links are replayed from a trace of measurements. No fading is added to them."""

    trace: Trace

    @property
    def has_rates(self) -> bool:
        return self.trace.has_rates

    def channel(
        self, floor: Floor, nodes: Indices, round_: int, settings: Settings, among: bool
    ) -> TrueChannel:
        trace = self.trace
        gain = trace.gain(nodes, round_) if among else trace.direct_gain(round_)[nodes, None]
        return TrueChannel(gain, np.sqrt(gain).astype(complex), trace.mean_direct_gain[nodes])

    def pdr(self, nodes: Indices, round_: int) -> Matrix | None:
        return self.trace.pdr(nodes, round_)

    def via(self, floor: Floor, settings: Settings) -> Indices:
        return np.zeros(len(floor.names), np.intp) if self.trace.via is None else self.trace.via
