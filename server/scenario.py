"""The emulated factory: what holds for a run, and what the ES measures in each round."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.errors import InputError
from common.learning.data import load_dataset, recorded_names, sample_counts
from common.randomness import generator, uniform
from common.settings import MAX_CANDIDATES, Settings, changed
from common.wireless.channel import sound
from common.wireless.plan import ChannelState
from common.wireless.site import Site, load_site
from server.ledger import Ledger

if TYPE_CHECKING:
    from common.learning.model import FlatModel


@dataclass(frozen=True)
class Measurement:
    nodes: Indices
    """The round's candidates. The state and the plan number them in this order."""
    state: ChannelState
    true_gain: Matrix
    """Hidden from the scheduler."""
    sitting_out: dict[int, str]
    """Nodes that were drawn but cannot take part, and why."""
    pdr: Matrix | None = None
    """The share of packets that each link delivered when it was surveyed."""


@dataclass(frozen=True)
class Scenario:
    settings: Settings
    site: Site
    samples: Indices
    cycles: Vector
    payload_bits: int
    downlink_s: float
    least_samples: int = 1
    """That the model can train on."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.site.floor.names

    @property
    def pilot_s(self) -> float:
        """The time that one candidate's pilots take."""
        return (self.settings.csi.pilots or 0) / self.settings.radio.bandwidth_hz

    @property
    def usable_s(self) -> float:
        """The part of a round that computation and uplink share."""
        guard_s = self.settings.stragglers.guard_ms / 1e3
        return self.settings.round_deadline_s - self.downlink_s - guard_s

    def unfit(self) -> dict[str, Mask]:
        """For each reason, the nodes that it keeps out of every round."""
        compute_s = self.usable_s - self.settings.uplink.deadline_ms / 1e3
        too_few = self.samples < self.least_samples
        too_slow = self.cycles > self.settings.cpu.max_hz * compute_s
        return {"too_few_samples": too_few, "cpu_too_slow": too_slow & ~too_few}

    def measure(
        self, round_: int, ledger: Ledger | None = None, offline: Collection[int] = ()
    ) -> Measurement:
        settings, count = self.settings, len(self.names)
        ledger = ledger or Ledger.opened(count)
        charge, deadline_s = ledger.charge(settings.battery), settings.uplink.deadline_ms / 1e3

        rng = generator(settings.seed, "candidates", round_)
        drawn = np.sort(rng.permutation(count)[: settings.network.candidates])
        excuses = {why: hit[drawn] for why, hit in self.unfit().items()} | {
            "battery_empty": charge[drawn] <= 0,
            "offline": np.isin(drawn, list(offline)),
        }
        sitting_out = {int(node): why for why, hit in excuses.items() for node in drawn[hit]}
        nodes = drawn[~np.isin(drawn, list(sitting_out))]

        sounding = sound(self.site, nodes, round_, settings)
        pilots_s = min(len(nodes) * self.pilot_s, deadline_s)
        state = ChannelState(
            round=round_,
            gain=sounding.estimated_gain / 10 ** (settings.uplink.fade_margin_db / 10),
            error_gain=sounding.error_gain,
            payload_bits=self.payload_bits,
            slot_s=deadline_s - pilots_s,
            window_s=self.usable_s - pilots_s,
            cycles=self.cycles[nodes],
            charge=charge[nodes],
            idle_rounds=(round_ - 1 - ledger.last_round[nodes]).astype(float),
        )
        pdr = self.site.trace.pdr(nodes, round_) if self.site.trace else None
        return Measurement(nodes, state, sounding.true_gain, sitting_out, pdr)


def load_scenario(settings: Settings, site: Site | None = None) -> Scenario:
    """Read the floor's files. The scenario's settings have the true number of nodes."""
    site = site or load_site(settings, recorded_names(settings))
    names = site.floor.names
    if len(names) != settings.network.nodes:
        settings = changed(settings, {"network.nodes": len(names)})
    candidates = settings.network.drawn
    if candidates > len(names):
        raise InputError(f"network.candidates={candidates} exceeds the {len(names)} nodes")
    if candidates > MAX_CANDIDATES:
        raise InputError(
            f"network.candidates: {candidates} a round is over the limit of {MAX_CANDIDATES}"
        )

    samples, cpu = sample_counts(settings, names), settings.cpu
    spread = uniform(settings.seed, "cycles", np.arange(len(names)))
    per_sample = cpu.min_cycles_per_sample * (1 - spread) + cpu.max_cycles_per_sample * spread

    if settings.uplink.payload_bits == "model":
        codec = _model(settings).codec
        payload_bits, broadcast_bits = 8 * codec.encoded_bytes, 32 * codec.size
    else:
        payload_bits = broadcast_bits = settings.uplink.payload_bits
    broadcast_bps = (settings.downlink.rate_bps_hz or np.inf) * settings.radio.bandwidth_hz
    cycles = settings.train.epochs * samples * per_sample
    # Format 1 scheduled such a node, and recorded its failure.
    in_doubt = 1 in samples and settings.model.function and settings.origin.format_version > 1
    least_samples = 2 if in_doubt and not _model(settings).trains_on_one_sample() else 1
    downlink_s = broadcast_bits / broadcast_bps
    return Scenario(settings, site, samples, cycles, payload_bits, downlink_s, least_samples)


def _model(settings: Settings) -> "FlatModel":
    from common.learning.model import FlatModel  # only this needs torch

    return FlatModel(settings, load_dataset(settings))
