"""These settings describe the floor, its channel, and how a round uses them."""

from dataclasses import field
from typing import Annotated, Literal

from pydantic import Field

from common.settings.quantities import (
    Count,
    Deadline,
    Decibel,
    Maybe,
    NonNegative,
    Positive,
    Several,
    Share,
    Spread,
    Whole,
    checked,
)

MAX_NODES = 10_000
MAX_CANDIDATES = 2_000
SELECTIONS = ("random", "round_robin", "best_channel", "proportional_fair", "power_of_choice")
Hall = Literal["inf_dl", "inf_sl", "inf_dh", "inf_sh", "inf_los", "dual_slope"]
LinkColumn = Literal["from", "to", "rssi", "gain", "loss", "rate", "pdr", "x", "y"]


@checked
class Network:
    nodes: Annotated[Count, Field(le=MAX_NODES)] = 50
    candidates: Maybe[Count] = None
    layout: Maybe[str] = None
    length_m: Positive = 100.0
    width_m: Positive = 100.0
    selection: str = "random"
    relays: Maybe[Annotated[tuple[str, ...], Several]] = None
    walls: Maybe[str] = None
    columns: dict[Literal["name", "x", "y", "z", "storey"], str] | None = field(
        default=None, hash=False
    )

    @property
    def drawn(self) -> int:
        """Return the number of candidates in a round."""
        return self.candidates or self.nodes

    def conflicts(self) -> dict[str, object]:
        """Map each message to whether its conflict between this group's values holds."""
        return {
            f"network.selection={self.selection}: choose one of {', '.join(SELECTIONS)}, "
            "or file.py:name": self.selection not in SELECTIONS and ":" not in self.selection,
            f"network.selection={self.selection} needs network.candidates, the number to select": (
                self.selection in SELECTIONS[1:] and not self.candidates
            ),
            "network.columns needs network.layout": self.columns and not self.layout,
        }


@checked
class Channel:
    name: Literal[Hall, "measured", "survey"] = "inf_dl"
    carrier_ghz: Annotated[Positive, Field(ge=0.5, le=100)] = 10.0
    shadowing_db: Maybe[Spread] = None
    rician_k_db: Decibel = 7.0
    correlation: Annotated[NonNegative, Field(le=0.99)] = 0.0
    file: Maybe[str] = None
    server: str | Annotated[tuple[str, ...], Field(min_length=1, max_length=100)] = "ES"
    tx_power_dbm: Maybe[Decibel] = None
    min_pdr: Annotated[NonNegative, Field(le=1)] = 0.0
    shadowing_correlation_m: Maybe[Annotated[Positive, Field(ge=0.01)]] = None
    delay_spread_ns: Maybe[Annotated[Positive, Field(le=10_000)]] = None
    hall: Hall = "inf_dl"
    columns: dict[LinkColumn, str] | None = field(default=None, hash=False)

    @property
    def servers(self) -> tuple[str, ...]:
        """Return the names of the access points. The first one stands for the ES."""
        if isinstance(self.server, str):
            return (self.server,)
        return tuple(sorted(dict.fromkeys(self.server), key=lambda name: name != "ES"))

    @property
    def from_file(self) -> bool:
        return self.name in ("measured", "survey")

    def conflicts(self) -> dict[str, object]:
        """Map each message to whether its conflict between this group's values holds."""
        return {
            f"channel={self.name} needs channel.file": self.from_file and not self.file,
            "channel.file is only read with channel=measured, or with channel=survey, which fills "
            "in the links that it lacks": self.file and not self.from_file,
            "channel.columns needs channel.file": self.columns and not self.file,
            "channel.columns names more than one of rssi, gain and loss, or a rate beside one": (
                len({"rssi", "gain", "loss", "rate"}.intersection(self.columns or ())) > 1
            ),
            "channel.min_pdr needs channel=measured or survey": self.min_pdr and not self.from_file,
            f"channel.hall is for channel=survey; use channel={self.hall}": (
                self.hall != Channel().hall and self.name != "survey"
            ),
        }


@checked
class Uplink:
    deadline_ms: Deadline = 4.0
    payload_bits: Count | Literal["model"] = 5000
    packet_loss: bool = False
    fade_margin_db: Spread = 0.0
    relay_overhead: bool = False

    @property
    def fixed_s(self) -> float:
        """Return the uplink's deadline in seconds, or 0 if each round sets its own."""
        return 0 if self.deadline_ms == "auto" else self.deadline_ms / 1e3


@checked
class Downlink:
    rate_bps_hz: Maybe[Positive] = None


@checked
class Csi:
    """These settings say how channel state information is estimated, and how old it is."""

    pilots: Maybe[Count] = None
    pilot_power_dbm: Maybe[Decibel] = None
    pilot_energy: bool = False
    age_rounds: Annotated[Whole, Field(le=1000)] = 0


@checked
class Battery:
    capacity_j: Maybe[Positive] = None


@checked
class Stragglers:
    mean_delay_ms: NonNegative = 0.0
    guard_ms: NonNegative = 0.0
    late: Literal["drop", "defer"] = "drop"
    discount: Share = 0.5
