"""The emulated factory: what holds for a run, and what the ES measures in each round."""

import logging
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.errors import InputError
from common.learning.data import load_dataset, recorded_names, sample_counts
from common.randomness import generator, uniform
from common.settings import MAX_CANDIDATES, Settings, changed
from common.wireless.channel import sound
from common.wireless.floor import ES
from common.wireless.modem import modem
from common.wireless.plan import ChannelState
from common.wireless.site import Site, load_site
from server.ledger import Ledger
from server.scheduling.schemes import ROUTINGS
from server.survey import Survey, best_relays, survey

if TYPE_CHECKING:
    from common.learning.model import FlatModel

_AUTO_SLACK = 2
"""An `auto` slot is this many times what all need at full power, so that they can send for less."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurement:
    nodes: Indices
    """The round's candidates. The state and the plan number them in this order."""
    state: ChannelState
    true_gain: Matrix
    """Hidden from the scheduler."""
    sitting_out: dict[int, str]
    """Nodes that were drawn but cannot take part, and why."""
    survey: Survey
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
    broadcast_bits: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        return self.site.floor.names

    @property
    def pilot_s(self) -> float:
        """The time that one candidate's pilots take."""
        return modem(self.settings.radio, self.payload_bits).pilot_s(self.settings.csi.pilots or 0)

    @property
    def usable_s(self) -> float:
        """The part of a round that computation and uplink share."""
        guard_s = self.settings.stragglers.guard_ms / 1e3
        return self.settings.round_s - self.downlink_s - guard_s

    def unfit(self) -> dict[str, Mask]:
        """For each reason, the nodes that it keeps out of every round."""
        compute_s = self.usable_s - self.settings.uplink.fixed_s
        too_few = self.samples < self.least_samples
        too_slow = self.cycles > self.settings.cpu.max_hz * compute_s
        return {"too_few_samples": too_few, "cpu_too_slow": too_slow & ~too_few}

    def measure(
        self, round_: int, ledger: Ledger | None = None, offline: Collection[int] = ()
    ) -> Measurement:
        settings, count = self.settings, len(self.names)
        ledger = ledger or Ledger.opened(count)
        charge = ledger.charge(settings.battery)

        rng = generator(settings.seed, "candidates", round_)
        drawn = np.sort(rng.permutation(count)[: settings.network.candidates])
        excuses = {why: hit[drawn] for why, hit in self.unfit().items()} | {
            "battery_empty": charge[drawn] <= 0,
            "offline": np.isin(drawn, list(offline)),
        }
        sitting_out = {int(node): why for why, hit in excuses.items() for node in drawn[hit]}
        nodes = drawn[~np.isin(drawn, list(sitting_out))]

        sounding = sound(self.site, nodes, round_, settings)
        pdr = self.site.trace.pdr(nodes, round_) if self.site.trace else None
        state = ChannelState(
            round=round_,
            gain=sounding.estimated_gain / 10 ** (settings.uplink.fade_margin_db / 10),
            error_gain=sounding.error_gain,
            payload_bits=self.payload_bits,
            slot_s=math.inf,
            window_s=math.inf,
            cycles=self.cycles[nodes],
            charge=charge[nodes],
            idle_rounds=(round_ - 1 - ledger.last_round[nodes]).astype(float),
            delivery=None if pdr is None else np.nan_to_num(pdr, nan=1.0),
            least_hz=settings.cpu.thriftiest_hz,
        )
        if settings.radio.rates:  # below the lowest rate there is no link
            state = replace(state, gain=state.gain * np.isfinite(state.hop_s(settings.radio)))
        cost = survey(state, self.pilot_s, settings)
        state = self._with_deadlines(state, cost.seconds)
        return Measurement(nodes, state, sounding.true_gain, sitting_out, cost, pdr)

    def _with_deadlines(self, state: ChannelState, survey_s: float) -> ChannelState:
        cpu, most_cycles = self.settings.cpu, float(state.cycles.max(initial=0))
        if not (deadline_s := self.settings.uplink.fixed_s):
            hop_s = state.hop_s(self.settings.radio)
            needed_s = np.where(np.isfinite(hop_s[:, ES]), hop_s[:, ES], best_relays(hop_s)[1])
            ample_s = survey_s + _AUTO_SLACK * float(needed_s[np.isfinite(needed_s)].sum())
            deadline_s = max(min(ample_s, self.usable_s - most_cycles / cpu.max_hz), 0)
        usable_s = self.usable_s
        if usable_s == math.inf:
            usable_s = deadline_s + most_cycles / (state.least_hz or cpu.max_hz)
        survey_s = min(survey_s, deadline_s)
        return replace(state, slot_s=deadline_s - survey_s, window_s=usable_s - survey_s)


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

    samples = sample_counts(settings, names)
    model = cache(partial(_model, settings))
    if settings.uplink.payload_bits == "model":
        payload_bits, broadcast_bits = 8 * model().codec.encoded_bytes, 32 * model().codec.size
    else:
        payload_bits = broadcast_bits = settings.uplink.payload_bits
    cycles = np.asarray(
        settings.train.epochs * samples * _cycles_per_sample(settings, model), float
    )
    if settings.power_method != settings.scheduler.power and settings.scheduler.name in ROUTINGS:
        log.info("SPCA needs Shannon's rate, so this radio gets exact powers.")
    # Format 1 scheduled such a node, and recorded its failure.
    in_doubt = 1 in samples and settings.model.function and settings.origin.format_version > 1
    least_samples = 2 if in_doubt and not model().trains_on_one_sample() else 1
    rate = settings.downlink.rate_bps_hz
    downlink_s = modem(settings.radio, broadcast_bits).broadcast_s(rate) if rate else 0.0
    return Scenario(
        settings, site, samples, cycles, payload_bits, downlink_s, least_samples, broadcast_bits
    )


def _cycles_per_sample(settings: Settings, model: Callable[[], "FlatModel"]) -> Vector | float:
    """What the user measured or stated comes before what follows from the model."""
    cpu, usual = settings.cpu, Settings().cpu
    low, high = cpu.min_cycles_per_sample, cpu.max_cycles_per_sample
    if cpu.samples_per_s:
        return cpu.max_hz / cpu.samples_per_s
    if cpu.flops_per_cycle:
        if (low, high) == (usual.min_cycles_per_sample, usual.max_cycles_per_sample):
            return model().flops_per_sample() / cpu.flops_per_cycle
        log.info("Taking the cycles for a sample as given, and not from cpu.flops_per_cycle.")
    spread = uniform(settings.seed, "cycles", np.arange(settings.network.nodes))
    return low * (1 - spread) + high * spread


def _model(settings: Settings) -> "FlatModel":
    from common.learning.model import FlatModel  # only this needs torch

    return FlatModel(settings, load_dataset(settings))
