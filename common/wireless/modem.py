"""Define the link budget and the radio models: Shannon's, a datasheet's, or measured goodput."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings.hardware import Radio, Rate
from common.settings.quantities import watts

LN2 = math.log(2)
TOLERANCE = 1e-9
_CHUNK = 1024  # links at a time, each with all the rows


@dataclass(frozen=True)
class Links:
    """This is an array of links of any shape, with their gains divided by the noise power.

    `snr_per_w` is the paper's a, the estimated gain. `error_per_w` is its b, the error's variance.
    For the modem `Goodput`, `snr_per_w` holds the measured rate in bit/s instead.
    """

    snr_per_w: Vector
    error_per_w: Vector
    delivery: Any = 1.0
    """This is the share of frames that a survey saw arrive, for each link or for all."""

    def __getitem__(self, index: Any) -> "Links":
        delivery = self.delivery[index] if np.ndim(self.delivery) else self.delivery
        return Links(self.snr_per_w[index], self.error_per_w[index], delivery)


def rate_bps_hz(links: Links, power_w: Vector | float, radio: Radio) -> Vector:
    """Return log2(1 + P a / (1 + P b)), up to the radio's cap. Estimation error acts as noise."""
    sinr = power_w * links.snr_per_w / (1 + power_w * links.error_per_w)
    return np.minimum(np.log1p(sinr) / LN2, radio.max_rate_bps_hz or np.inf)


def top_rate_bps_hz(links: Links, radio: Radio) -> Vector:
    """Return each link's rate at full power."""
    return rate_bps_hz(links, radio.max_power_w, radio)


def power_for_rate_w(links: Links, rate: Vector, radio: Radio) -> Vector:
    """Return the least power that carries `rate`, which must not exceed the top rate.

    It is P = γ / (a − γ b), where γ = 2^rate − 1.
    """
    sinr = np.expm1(rate * LN2)
    power_w = sinr / (links.snr_per_w - sinr * links.error_per_w)
    return np.minimum(power_w, radio.max_power_w)  # rounding at the top rate


def drawn_power_w(power_w: Any, radio: Radio) -> Any:
    """Return the power that a sender's battery supplies while it radiates `power_w`."""
    return power_w / radio.efficiency + radio.transmit_circuit_w


class Shannon:
    """This is a radio that sends packets of `bits` at Shannon's rate, which can take any value."""

    def __init__(self, radio: Radio, bits: int) -> None:
        self.radio, self.bits = radio, bits
        self.packet_s = bits / radio.bandwidth_hz
        """This is the airtime of the packet at 1 bit/s/Hz."""

    def links(self, gain: Vector, error_gain: Vector, delivery: Any = 1.0) -> Links:
        """Return the links with these gains, in the form that the other methods take."""
        noise_w = self.radio.noise_w
        return Links(gain / noise_w, error_gain / noise_w, delivery)

    def rate_bps_hz(self, links: Links, power_w: Vector | float) -> Vector:
        """Return the rate over all the time that the packet holds the channel; 0 for no link."""
        return rate_bps_hz(links, power_w, self.radio)

    def fastest_s(self, links: Links) -> Vector:
        """Return each link's airtime at full power, which is infinite for no link."""
        with np.errstate(divide="ignore"):
            return self.packet_s / self.rate_bps_hz(links, self.radio.max_power_w)

    def draws_w(self, links: Links, power_w: Vector | float) -> tuple[Any, Any]:
        """Return the sender's and the receiver's battery power, as means over the airtime."""
        return drawn_power_w(power_w, self.radio), self.radio.receive_circuit_w

    def arrives(self, links: Links, power_w: Vector, true_snr_per_w: Vector) -> Mask:
        """Tell whether the true channel carries the rate that was chosen for `links`."""
        capacity = np.log1p(power_w * true_snr_per_w) / LN2
        return self.rate_bps_hz(links, power_w) <= capacity * (1 + TOLERANCE)

    def broadcast_s(self, rate_bps_hz: float) -> float:
        """Return the time that a broadcast of the packet takes at this spectral efficiency."""
        return self.bits / (rate_bps_hz * self.radio.bandwidth_hz)

    def pilot_s(self, symbols: int) -> float:
        """Return the time that so many pilot symbols take."""
        return symbols / self.radio.bandwidth_hz


class RateTable(Shannon):
    """This is a radio with a table of rates, which sends each frame until it is acknowledged.

    Its private arrays have an entry for each row of `radio.rates`.
    """

    def __init__(self, radio: Radio, bits: int) -> None:
        super().__init__(radio, bits)
        rows = radio.rates
        self._snr = np.array([_least_snr(row, radio) for row in rows])
        self._delivery = np.array([row.delivery for row in rows])
        self._once_s, self._sending_s, acknowledging_s = np.array([self._frames(r) for r in rows]).T
        self._sending = self._sending_s / self._once_s
        self._acknowledging = acknowledging_s / self._once_s

    def _frames(self, row: Rate) -> tuple[float, float, float]:
        """Return the packet's time without retries: in all, in sending, and in acknowledging."""
        frame, bps = self.radio.frame, row.mbps * 1e6
        room_bits = min(frame.room_bits(bps), self.bits)
        full, rest_bits = divmod(self.bits, room_bits)
        total_s = sending_s = 0.0
        for count, bits in ((full, room_bits), (rest_bits > 0, rest_bits)):
            on_air_s = frame.on_air_s(bits, bps)
            held_s = on_air_s + frame.ack_us / 1e6
            if frame.slot_us:
                slot_s = frame.slot_us / 1e6
                held_s = math.ceil(held_s / slot_s - TOLERANCE) * slot_s
            total_s += count * held_s
            sending_s += count * on_air_s
        return total_s, sending_s, (full + (rest_bits > 0)) * frame.ack_us / 1e6

    def _row(self, links: Links, row: Any) -> tuple[Vector, Vector]:
        """Return a row's least power (infinite if none will do), and its rate with retries."""
        margin = links.snr_per_w - self._snr[row] * links.error_per_w
        with np.errstate(divide="ignore"):
            power_w = np.maximum(self._snr[row] / np.maximum(margin, 0), self.radio.min_power_w)
        delivery = np.minimum(self._delivery[row], links.delivery)
        return power_w, delivery * (self.packet_s / self._once_s[row])

    def _fastest(self, links: Links, power_w: Vector | float) -> tuple[Indices, Vector]:
        """Return the fastest row at this power, and its rate. A tie goes to less time on air."""
        shape = links.snr_per_w.shape
        rows = np.lexsort((self._snr, self._sending_s))
        snr_per_w, error_per_w, delivery, limit_w = (
            np.broadcast_to(each, shape).reshape(-1, 1)
            for each in (links.snr_per_w, links.error_per_w, links.delivery, power_w)
        )
        column = Links(snr_per_w, error_per_w, delivery)
        best, rate = np.zeros(len(limit_w), np.intp), np.zeros(len(limit_w))
        for start in range(0, len(rate), _CHUNK):
            part = slice(start, start + _CHUNK)
            least_w, own = self._row(column[part], rows)
            own *= least_w <= limit_w[part] * (1 + TOLERANCE)
            rate[part] = own.max(axis=1)
            best[part] = rows[own.argmax(axis=1)] * (rate[part] > 0)
        return best.reshape(shape), rate.reshape(shape)

    def _draws_w(self, row: Any, power_w: Any) -> tuple[Any, Any]:
        """Return both ends' mean battery power. The receiver acknowledges at the same power."""
        send_w = drawn_power_w(power_w, self.radio)
        listen_w = self.radio.receive_circuit_w
        data, ack = self._sending[row], self._acknowledging[row]
        return data * send_w + ack * listen_w, data * listen_w + ack * send_w

    def rate_bps_hz(self, links: Links, power_w: Vector | float) -> Vector:
        return self._fastest(links, power_w)[1]

    def draws_w(self, links: Links, power_w: Vector | float) -> tuple[Any, Any]:
        return self._draws_w(self._fastest(links, power_w)[0], power_w)

    def arrives(self, links: Links, power_w: Vector, true_snr_per_w: Vector) -> Mask:
        least_snr = self._snr[self._fastest(links, power_w)[0]]
        return least_snr <= power_w * true_snr_per_w * (1 + TOLERANCE)

    def broadcast_s(self, rate_bps_hz: float) -> float:
        """Return the time with repeats, at the fastest rate within this one, or the slowest."""
        mbps = np.array([row.mbps for row in self.radio.rates])
        within = mbps <= max(rate_bps_hz * self.radio.bandwidth_hz / 1e6, mbps.min())
        fastest = np.flatnonzero(mbps == mbps[within].max())
        row = fastest[self._snr[fastest].argmin()]
        return float(self._once_s[row] / self._delivery[row])

    def pilot_s(self, symbols: int) -> float:
        """Return the pilots' time, which is at least that of an empty frame."""
        empty_s = self.radio.frame.on_air_s(0, min(row.mbps for row in self.radio.rates) * 1e6)
        return max(super().pilot_s(symbols), empty_s) if symbols else 0

    def options(self, links: Links) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """Return each option's power, airtime and two draws, all with shape (links, rows).

        The airtime is infinite where a link cannot reach that row.
        """
        rows = np.arange(len(self._snr))
        least_w, rate = self._row(links[:, None], rows)
        power_w = np.minimum(least_w, self.radio.max_power_w)
        rate = np.where(least_w <= power_w * (1 + TOLERANCE), rate, 0)
        with np.errstate(divide="ignore"):
            return power_w, self.packet_s / rate, *self._draws_w(rows, power_w)


class Goodput(Shannon):
    """This is a radio whose links were measured as rates. It always sends at full power.

    A packet's airtime is its bits over the link's goodput, which includes headers and retries.
    Only the radio's power draws matter: its bandwidth cancels between `packet_s` and the rate.
    """

    def links(self, gain: Vector, error_gain: Vector, delivery: Any = 1.0) -> Links:
        return Links(gain, error_gain)

    def rate_bps_hz(self, links: Links, power_w: Vector | float) -> Vector:
        return links.snr_per_w / self.radio.bandwidth_hz

    def arrives(self, links: Links, power_w: Vector, true_snr_per_w: Vector) -> Mask:
        return true_snr_per_w > 0

    def options(self, links: Links) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """Return the only option of each link, in the form of `RateTable.options`."""
        airtime_s = self.fastest_s(links)[:, None]
        power_w = np.full(airtime_s.shape, self.radio.max_power_w)
        send_w, listen_w = self.draws_w(links, power_w)
        return power_w, airtime_s, send_w, np.full(airtime_s.shape, listen_w)


def _least_snr(row: Rate, radio: Radio) -> float:
    if row.snr_db is not None:
        return 10 ** (row.snr_db / 10)
    return watts(row.sensitivity_dbm or 0) / radio.noise_w


@lru_cache(maxsize=16)
def modem(radio: Radio, bits: int, has_rates: bool = False) -> Shannon:
    """Return the model of this radio for packets of this size, on gains or on measured rates."""
    if has_rates:
        return Goodput(radio, bits)
    return RateTable(radio, bits) if radio.rates else Shannon(radio, bits)
