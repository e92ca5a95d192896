"""The floor, its channel, and what a round asks of them."""

from typing import Annotated, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from common.settings.quantities import (
    STRICT,
    Count,
    Deadline,
    Decibel,
    NonNegative,
    Positive,
    Several,
    Share,
    Spread,
    Text,
    Unset,
    Whole,
)

MAX_NODES = 10_000
MAX_CANDIDATES = 2_000
SELECTIONS = ("random", "round_robin", "best_channel", "proportional_fair", "power_of_choice")
Hall = Literal["inf_dl", "inf_sl", "inf_dh", "inf_sh", "inf_los", "dual_slope"]


@dataclass(frozen=True, config=STRICT)
class Network:
    nodes: Annotated[Count, Field(le=MAX_NODES)] = 50
    candidates: Annotated[Count | None, Unset] = None
    layout: Text = None
    length_m: Positive = 100.0
    width_m: Positive = 100.0
    selection: str = "random"
    relays: Annotated[Annotated[tuple[str, ...], Several] | None, Unset] = None

    @property
    def drawn(self) -> int:
        """How many candidates a round has."""
        return self.candidates or self.nodes

    def conflicts(self) -> dict[str, object]:
        return {
            f"network.selection={self.selection}: choose one of {', '.join(SELECTIONS)}, "
            "or file.py:name": self.selection not in SELECTIONS and ":" not in self.selection,
            f"network.selection={self.selection} needs network.candidates, the number to select": (
                self.selection in SELECTIONS[1:] and not self.candidates
            ),
        }


@dataclass(frozen=True, config=STRICT)
class Channel:
    name: Literal[Hall, "measured", "survey"] = "inf_dl"
    carrier_ghz: Annotated[Positive, Field(ge=0.5, le=100)] = 10.0
    shadowing_db: Annotated[Spread | None, Unset] = None
    rician_k_db: Decibel = 7.0
    correlation: Annotated[NonNegative, Field(le=0.99)] = 0.0
    file: Text = None
    server: str = "ES"
    tx_power_dbm: Annotated[Decibel | None, Unset] = None
    min_pdr: Annotated[NonNegative, Field(le=1)] = 0.0
    shadowing_correlation_m: Annotated[Annotated[Positive, Field(ge=0.01)] | None, Unset] = None
    delay_spread_ns: Annotated[Annotated[Positive, Field(le=10_000)] | None, Unset] = None
    hall: Hall = "inf_dl"

    @property
    def from_file(self) -> bool:
        return self.name in ("measured", "survey")

    def conflicts(self) -> dict[str, object]:
        return {
            f"channel={self.name} needs channel.file": self.from_file and not self.file,
            "channel.file is only read with channel=measured, or with channel=survey, which fills "
            "in the links that it lacks": self.file and not self.from_file,
            "channel.min_pdr needs channel=measured or survey": self.min_pdr and not self.from_file,
            f"channel.hall is for channel=survey; use channel={self.hall}": (
                self.hall != Channel().hall and self.name != "survey"
            ),
        }


@dataclass(frozen=True, config=STRICT)
class Uplink:
    deadline_ms: Deadline = 4.0
    payload_bits: Count | Literal["model"] = 5000
    packet_loss: bool = False
    fade_margin_db: Spread = 0.0
    relay_overhead: bool = False

    @property
    def fixed_s(self) -> float:
        """The deadline; 0 if each round sets its own."""
        return 0 if self.deadline_ms == "auto" else self.deadline_ms / 1e3


@dataclass(frozen=True, config=STRICT)
class Downlink:
    rate_bps_hz: Annotated[Positive | None, Unset] = None


@dataclass(frozen=True, config=STRICT)
class Csi:
    pilots: Annotated[Count | None, Unset] = None
    pilot_power_dbm: Annotated[Decibel | None, Unset] = None
    pilot_energy: bool = False
    age_rounds: Annotated[Whole, Field(le=1000)] = 0


@dataclass(frozen=True, config=STRICT)
class Battery:
    capacity_j: Annotated[Positive | None, Unset] = None


@dataclass(frozen=True, config=STRICT)
class Stragglers:
    mean_delay_ms: NonNegative = 0.0
    guard_ms: NonNegative = 0.0
    late: Literal["drop", "defer"] = "drop"
    discount: Share = 0.5
