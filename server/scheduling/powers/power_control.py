"""Define the power control that schedulers ask of any radio: the best rates at a price λ on
airtime.
"""

from typing import NamedTuple, Protocol

import numpy as np

from common.arrays import Vector
from common.wireless.modem import (
    LN2,
    Goodput,
    Links,
    RateTable,
    Shannon,
    power_for_rate_w,
    top_rate_bps_hz,
)
from server.scheduling.powers.knapsack import cheapest_within
from server.scheduling.powers.shannon import best_rate_nats, exact_rates

_CHUNK = 8192  # links at a time, so that Newton's temporaries stay in the cache


class Powers(NamedTuple):
    """These are the least-energy powers of some links, with the price λ and the airtime that they
    give.
    """

    power_w: Vector
    energy_j: float
    """This is the total energy, weighted by the worth of each battery's joules."""
    price_w: float
    airtime_s: float


class PowerControl(Protocol):
    """This is the trade between energy and airtime on a fixed set of links."""

    def costs_j(self, price_w: float) -> Vector:
        """Return each link's least weighted energy + λ × airtime for one packet."""

    def airtime_s(self, price_w: float) -> float:
        """Return the total airtime of one packet on every link, at the rates of `costs_j`."""

    def least_energy(self, packets: Vector, slot_s: float) -> Powers:
        """Return the best powers for all links together, which must fit the slot at full power."""


def power_control(
    modem: Shannon, links: Links, sender_weight: Vector, receiver_weight: Vector
) -> PowerControl:
    """Return this radio's power control. A weight is the worth of a joule at that end.

    A receiver's weight is 0 if it is the ES.
    """
    if isinstance(modem, RateTable | Goodput):
        return _TableRates(modem, links, sender_weight, receiver_weight)
    return _ContinuousRates(modem, links, sender_weight, receiver_weight)


class _ContinuousRates:
    """This is the `PowerControl` of a radio that can send at any rate up to Shannon's."""

    def __init__(
        self, modem: Shannon, links: Links, weight: Vector, receiver_weight: Vector
    ) -> None:
        self._modem, self._links, self._weight, radio = modem, links, weight, modem.radio
        self._top_rate = top_rate_bps_hz(links, radio)
        # What a link pays per second besides radiating, as the radiated power that costs as much.
        listening_w = radio.receive_circuit_w * (receiver_weight / weight)
        self._circuit_w = radio.efficiency * (radio.transmit_circuit_w + listening_w)

    def costs_j(self, price_w: float) -> Vector:
        radio, packet_s = self._modem.radio, self._modem.packet_s
        overhead_w = self._overhead_w(price_w)
        cost = np.empty(len(overhead_w))
        for start in range(0, len(cost), _CHUNK):
            part = slice(start, start + _CHUNK)
            links, top_nats = self._links[part], packet_s * LN2 / (packet_s / self._top_rate[part])
            # The cost is flat at its minimum, so a rough rate gives it to nine digits and more.
            nats, _ = best_rate_nats(links, overhead_w[part], top_nats, last_step=1e-3)
            cost[part] = (power_for_rate_w(links, nats / LN2, radio) + overhead_w[part]) / nats
        return cost * self._weight * (packet_s * LN2 / radio.efficiency)

    def airtime_s(self, price_w: float) -> float:
        overhead_w = self._overhead_w(price_w)
        nats, _ = best_rate_nats(self._links, overhead_w, self._top_rate * LN2)
        return float((self._modem.packet_s * LN2 / nats).sum())

    def _overhead_w(self, price_w: float) -> Vector:
        """Return what a second costs besides radiating. At 0, a link would send for ever."""
        overhead_w = self._circuit_w + self._modem.radio.efficiency * price_w / self._weight
        return np.maximum(overhead_w, 1e-12 / self._links.snr_per_w)

    def least_energy(self, packets: Vector, slot_s: float) -> Powers:
        radio, size_s = self._modem.radio, packets * self._modem.packet_s
        price_share = radio.efficiency / self._weight
        rate, price_w = exact_rates(
            self._links, self._top_rate, size_s, slot_s, self._circuit_w, price_share
        )
        power_w = power_for_rate_w(self._links, rate, radio)
        airtime_s = size_s / rate
        energy_j = float((self._weight * (power_w + self._circuit_w)) @ airtime_s)
        return Powers(power_w, energy_j / radio.efficiency, price_w, float(airtime_s.sum()))


class _TableRates:
    """This is the `PowerControl` of a radio with a table of rates, or with one measured rate.

    Arrays have shape (links, rows).
    """

    def __init__(
        self, modem: RateTable | Goodput, links: Links, weight: Vector, receiver_weight: Vector
    ) -> None:
        self._power_w, airtime_s, send_w, listen_w = modem.options(links)
        drawn_w = weight[:, None] * send_w + receiver_weight[:, None] * listen_w
        self._energy_j = drawn_w * airtime_s
        self._airtime_s = np.where(np.isfinite(airtime_s), airtime_s, 0)  # the energy rules it out

    def costs_j(self, price_w: float) -> Vector:
        return (self._energy_j + price_w * self._airtime_s).min(axis=1)

    def airtime_s(self, price_w: float) -> float:
        rows = (self._energy_j + price_w * self._airtime_s).argmin(axis=1)
        return float(self._airtime_s[np.arange(len(rows)), rows].sum())

    def least_energy(self, packets: Vector, slot_s: float) -> Powers:
        energy_j = packets[:, None] * self._energy_j
        airtime_s = packets[:, None] * self._airtime_s
        rows, price_w = cheapest_within(energy_j, airtime_s, slot_s)
        chosen = np.arange(len(rows)), rows
        total_j, total_s = float(energy_j[chosen].sum()), float(airtime_s[chosen].sum())
        return Powers(self._power_w[chosen], total_j, price_w, total_s)
