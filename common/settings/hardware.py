"""These settings describe a node's radio and its processor."""

import math
from dataclasses import field
from typing import Annotated, Self

from pydantic import Field, model_validator

from common.settings.quantities import (
    Count,
    Decibel,
    Maybe,
    NonNegative,
    Positive,
    Share,
    Spread,
    Whole,
    checked,
    refuse,
    watts,
)

FLOPS_PER_WEIGHT = 6
"""A dense layer's weight takes a multiply and an add per sample, once forward and twice back."""
FORWARD_SHARE = 1 / 3
CYCLE_KEYS = ("cpu.min_cycles_per_sample", "cpu.max_cycles_per_sample")
SPEED_KEYS = (*CYCLE_KEYS, "cpu.flops_per_cycle", "cpu.samples_per_s")
"""Each of these keys says how long a sample takes, and so replaces a board."""


@checked
class Rate:
    """This is a datasheet's row: a rate, the signal it needs, and the share of frames delivered."""

    mbps: Positive
    snr_db: Decibel | None = None
    sensitivity_dbm: Decibel | None = None
    delivery: Share = 0.9

    @model_validator(mode="after")
    def _agree(self) -> Self:
        one = (self.snr_db is None) != (self.sensitivity_dbm is None)
        refuse({"a rate needs one of snr_db and sensitivity_dbm": not one})
        return self


@checked
class Frame:
    """These settings describe the link layer's frames, into which an update is split."""

    payload_bytes: Maybe[Count] = None
    longest_us: Maybe[Positive] = None
    header_bytes: Whole = 0
    preamble_us: NonNegative = 0.0
    ack_us: NonNegative = 0.0
    slot_us: Maybe[Positive] = None

    def on_air_s(self, bits: float, bps: float) -> float:
        """Return the airtime of one frame with this payload, including its preamble and header."""
        return self.preamble_us / 1e6 + (bits + 8 * self.header_bytes) / bps

    def room_bits(self, bps: float) -> float:
        """Return the payload of a full frame at this rate."""
        by_time = ((self.longest_us or math.inf) / 1e6 - self.on_air_s(0, bps)) * bps
        room = min(by_time, 8 * (self.payload_bytes or math.inf))
        return math.floor(room + 1e-6) if math.isfinite(room) else room


@checked
class Radio:
    max_power_dbm: Decibel = 23.0
    bandwidth_hz: Positive = 100e6
    noise_dbm_per_hz: Decibel = -174.0
    noise_figure_db: Spread = 0.0
    efficiency: Share = 1.0
    transmit_circuit_w: NonNegative = 0.0
    receive_circuit_w: NonNegative = 0.0
    max_rate_bps_hz: Maybe[Annotated[Positive, Field(le=64)]] = None
    sleep_w: NonNegative = 0.0
    min_power_dbm: Maybe[Decibel] = None
    rates: Annotated[tuple[Rate, ...], Field(max_length=32)] = ()
    """This is the radio's rate table. If it is empty, the rate is Shannon's."""
    frame: Frame = field(default_factory=Frame)

    @property
    def max_power_w(self) -> float:
        return watts(self.max_power_dbm)

    @property
    def min_power_w(self) -> float:
        return 0 if self.min_power_dbm is None else watts(self.min_power_dbm)

    @property
    def noise_w(self) -> float:
        """Return the receiver's noise power over the whole bandwidth."""
        return watts(self.noise_dbm_per_hz + self.noise_figure_db) * self.bandwidth_hz

    def conflicts(self) -> dict[str, object]:
        """Map each message to whether its conflict between this group's values holds."""
        return {
            "radio.min_power_dbm and radio.frame need radio.rates, as in radio=wifi6": (
                (self.min_power_w or self.frame != Frame()) and not self.rates
            ),
            "radio.max_rate_bps_hz is for Shannon's rate; remove rows from radio.rates": (
                self.max_rate_bps_hz and self.rates
            ),
            "radio.min_power_dbm exceeds radio.max_power_dbm": self.min_power_w > self.max_power_w,
            "radio.frame.longest_us leaves no room for a payload at the lowest rate": any(
                self.frame.room_bits(row.mbps * 1e6) < 1 for row in self.rates
            ),
        }


@checked
class Cpu:
    """These settings describe a processor in one of three ways.

    By default it is the paper's, whose clock can be scaled. With `samples_per_s` it was measured:
    it runs at one speed, and draws `power_w` while it does. With `flops_per_s` it is a board, whose
    time follows from the model.
    """

    name: str = "paper"

    max_hz: Positive = 2e9
    capacitance: NonNegative = 1e-28
    min_cycles_per_sample: Positive = 1e4
    max_cycles_per_sample: Positive = 2e4
    flops_per_cycle: Maybe[Positive] = None
    static_w: NonNegative = 0.0
    min_hz: NonNegative = 0.0
    samples_per_s: Maybe[Positive] = None
    power_w: Maybe[Positive] = None
    idle_w: NonNegative = 0.0
    flops_per_s: Maybe[Positive] = None
    map_values_per_s: Maybe[Positive] = None
    weights_per_s: Maybe[Positive] = None
    batch_s: NonNegative = 0.0
    setup_s: NonNegative = 0.0
    """This is the time that it takes to begin and end a round's training."""
    memory_bytes: Maybe[Positive] = None
    error_factor: Maybe[Annotated[Positive, Field(ge=1)]] = None
    """The true time and energy are likely within this factor."""
    timed_flops: Maybe[Positive] = None
    """These are the FLOPs per sample of the one model that the board was timed on."""

    @property
    def switched(self) -> float:
        """Return the switched capacitance, which is κ in the energy κ · cycles · f²."""
        return 0 if self.power_w else self.capacitance

    @property
    def steady_w(self) -> float:
        """Return the power that the processor draws while it computes, whatever its clock."""
        return self.power_w or self.static_w

    @property
    def slowest_hz(self) -> float:
        return self.max_hz if self.power_w else min(self.min_hz, self.max_hz)

    @property
    def thriftiest_hz(self) -> float:
        """Return the clock that minimises a cycle's energy, κ f² + static / f."""
        if not self.steady_w:
            return self.slowest_hz
        best_hz = (self.steady_w / (2 * self.switched)) ** (1 / 3) if self.switched else math.inf
        return min(max(best_hz, self.slowest_hz), self.max_hz)

    def conflicts(self) -> dict[str, object]:
        """Map each message to whether its conflict between this group's values holds."""
        return {
            "cpu.min_cycles_per_sample exceeds cpu.max_cycles_per_sample": (
                self.min_cycles_per_sample > self.max_cycles_per_sample
            ),
            f"cpu={self.name} has its own speed: drop cpu.samples_per_s and cpu.flops_per_cycle, "
            "or use cpu=paper": self.flops_per_s and (self.samples_per_s or self.flops_per_cycle),
            "cpu.flops_per_s needs cpu.power_w": self.flops_per_s and not self.power_w,
            "cpu.samples_per_s and cpu.power_w go together": (
                bool(self.samples_per_s) != bool(self.power_w) and not self.flops_per_s
            ),
            "cpu.batch_s, setup_s, map_values_per_s and weights_per_s need cpu.flops_per_s": (
                (self.batch_s or self.setup_s or self.map_values_per_s or self.weights_per_s)
                and not self.flops_per_s
            ),
            f"cpu.idle_w={self.idle_w:g} exceeds cpu.power_w, the draw while training": (
                self.power_w and self.idle_w > self.power_w
            ),
        }
