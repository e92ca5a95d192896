"""The emulated factory: what holds for a run, and what the ES measures in each round."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.errors import InputError, log
from common.learning.data.machines.federation import agreed_here
from common.learning.data.sources import load_dataset, recorded_names, sample_counts
from common.randomness import uniform
from common.settings import Settings, changed
from common.settings.hardware import FORWARD_SHARE
from common.settings.wireless import MAX_CANDIDATES
from common.wireless.modem import modem
from common.wireless.plan import ChannelState, ample_airtime_s, reachable
from common.wireless.site import Site, load_site
from common.wireless.sounding import Sounding, sound, sound_direct
from common.wording import name_hint
from server.round.ledger import Ledger
from server.round.sounding_cost import SoundingCost, sounding_cost
from server.scheduling.paper.routings import ROUTINGS
from server.scheduling.selection import Roster, select

_AUTO_SLACK = 2
"""An `auto` slot is this many times what all need at full power, so that they can send for less."""


@dataclass(frozen=True)
class Measurement:
    nodes: Indices
    """The round's candidates. The state and the plan number them in this order."""
    state: ChannelState
    true_gain: Matrix
    """Hidden from the scheduler."""
    sitting_out: dict[int, str]
    """Nodes that were drawn but cannot take part, and why."""
    sounding_cost: SoundingCost
    pdr: Matrix | None = None
    """The share of packets that each link delivered when it was surveyed."""


@dataclass(frozen=True)
class Workload:
    """What the nodes train and send."""

    samples: Indices
    payload_bits: int
    broadcast_bits: int
    cycles_per_sample: float | None = None
    least_samples: int = 1
    """That the model can train on."""
    forward_share: float = FORWARD_SHARE
    """Of a training step's work. Scoring a sample takes that much."""


@dataclass(frozen=True)
class Scenario:
    settings: Settings
    site: Site
    samples: Indices
    cycles: Vector
    scoring_cycles: Vector
    """0 for a node that does not score."""
    payload_bits: int
    downlink_s: float
    least_samples: int = 1
    """That the model can train on."""
    broadcast_bits: int = 0
    sounder: Callable[[Site, Indices, int, Settings], Sounding] = sound
    """Scenarios that differ only in what they do with the channel can share its draws."""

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
        refused = np.zeros(len(self.names), bool)
        refused[[n for n, member in enumerate(self.settings.machines) if member.problem]] = True
        too_few = (self.samples < self.least_samples) & ~refused
        too_slow = (self.cycles > self.settings.cpu.max_hz * compute_s) & ~too_few & ~refused
        return {"data_refused": refused, "too_few_samples": too_few, "cpu_too_slow": too_slow}

    def reachable(self, state: ChannelState) -> Mask:
        return reachable(state.gain, self.settings.scheduler.max_hops)

    def equipped(self) -> Mask:
        """The nodes that may relay."""
        allowed = self.settings.network.relays
        return np.full(len(self.names), True) if allowed is None else np.isin(self.names, allowed)

    def measure(
        self,
        round_: int,
        ledger: Ledger | None = None,
        offline: Collection[int] = (),
        drawn: Indices | None = None,
    ) -> Measurement:
        """`drawn` are the candidates, if they are not to come from `network.selection`."""
        settings, count = self.settings, len(self.names)
        ledger = ledger or Ledger.opened(count)
        charge = ledger.charge(settings.battery)
        idle_rounds = (round_ - 1 - ledger.last_round).astype(float)
        excuses = self.unfit() | {
            "battery_empty": charge <= 0,
            "offline": np.isin(np.arange(count), list(offline)),
        }
        available = ~np.any(list(excuses.values()), axis=0)
        if drawn is None:
            direct = cache(partial(sound_direct, self.site, round_, settings))
            roster = Roster(
                round_,
                settings.network.drawn,
                self.names,
                self.samples,
                ledger.loss,
                charge,
                idle_rounds,
                available,
                direct,
            )
            drawn = select(roster, settings)
        drawn = np.sort(drawn)
        sitting_out = {int(n): why for why, hit in excuses.items() for n in drawn[hit[drawn]]}
        nodes = drawn[available[drawn]]

        sounding = self.sounder(self.site, nodes, round_, settings)
        pdr = self.site.trace.pdr(nodes, round_) if self.site.trace else None
        equipped = self.equipped()[nodes]
        gain = sounding.estimated_gain / 10 ** (settings.uplink.fade_margin_db / 10)
        gain[:, np.flatnonzero(~equipped)] = 0
        state = ChannelState(
            round=round_,
            gain=gain,
            error_gain=sounding.error_gain,
            payload_bits=self.payload_bits,
            slot_s=math.inf,
            window_s=math.inf,
            cycles=self.cycles[nodes],
            charge=charge[nodes],
            idle_rounds=idle_rounds[nodes],
            delivery=None if pdr is None else np.nan_to_num(pdr, nan=1.0),
            least_hz=settings.cpu.thriftiest_hz,
            names=tuple(self.names[node] for node in nodes),
            samples=self.samples[nodes],
            loss=ledger.loss[nodes],
            mean_direct_gain=sounding.mean_direct_gain,
            scheduler_state=ledger.scheduler_state,
        )
        if settings.radio.rates:  # below the lowest rate there is no link
            state = replace(state, gain=state.gain * np.isfinite(state.hop_s(settings.radio)))
        cost = sounding_cost(state, self.pilot_s, settings, equipped)
        state = self._with_deadlines(state, cost.seconds)
        return Measurement(nodes, state, sounding.true_gain, sitting_out, cost, pdr)

    def _with_deadlines(self, state: ChannelState, sounding_s: float) -> ChannelState:
        cpu, most_cycles = self.settings.cpu, float(state.cycles.max(initial=0))
        if not (deadline_s := self.settings.uplink.fixed_s):
            hop_s = state.hop_s(self.settings.radio)
            hops = self.settings.scheduler.max_hops
            ample_s = sounding_s + _AUTO_SLACK * ample_airtime_s(hop_s, hops)
            deadline_s = max(min(ample_s, self.usable_s - most_cycles / cpu.max_hz), 0)
        usable_s = self.usable_s
        if usable_s == math.inf:
            usable_s = deadline_s + most_cycles / (state.least_hz or cpu.max_hz)
        sounding_s = min(sounding_s, deadline_s)
        return replace(state, slot_s=deadline_s - sounding_s, window_s=usable_s - sounding_s)


def load_scenario(
    settings: Settings, site: Site | None = None, workload: Workload | None = None
) -> Scenario:
    """Read the floor's files. The scenario's settings have the true number of nodes."""
    if settings.data.on_nodes and not settings.machines:
        settings = agreed_here(settings)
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
    for name in settings.network.relays or ():
        if name not in names:
            hint = name_hint(name, names)
            raise InputError(f"network.relays: no machine is named {name!r}; {hint}")
    if settings.power_method != settings.scheduler.power and settings.scheduler.name in ROUTINGS:
        log.info("SPCA needs Shannon's rate, so this radio gets exact powers.")

    work = workload or _own_workload(settings, names)
    cycles_per_sample = _cycles_per_sample(settings, work)
    cycles = settings.train.epochs * work.samples * cycles_per_sample
    held_out = np.array([0 if m.problem else m.test for m in settings.machines] or [0] * len(names))
    rate = settings.downlink.rate_bps_hz
    return Scenario(
        settings=settings,
        site=site,
        samples=work.samples,
        cycles=np.asarray(cycles, float),
        scoring_cycles=work.forward_share * held_out * cycles_per_sample,
        payload_bits=work.payload_bits,
        downlink_s=modem(settings.radio, work.broadcast_bits).broadcast_s(rate) if rate else 0.0,
        least_samples=work.least_samples,
        broadcast_bits=work.broadcast_bits,
    )


def _own_workload(settings: Settings, names: tuple[str, ...]) -> Workload:
    samples = sample_counts(settings, names)
    bits, cpu = settings.uplink.payload_bits, settings.cpu
    if cpu.flops_per_cycle and not cpu.samples_per_s and not settings.cycles_from_flops:
        log.warning("Taking the cycles for a sample as given, and not from cpu.flops_per_cycle.")
    in_doubt = 1 in samples and settings.model.function and settings.origin.screens_lone_samples
    if bits != "model" and not settings.cycles_from_flops and not in_doubt:
        return Workload(samples, bits, bits)

    from common.learning.models import building, trials  # only these need torch

    model = building.build_model(settings, load_dataset(settings))
    sent_bits = 8 * model.codec.encoded_bytes if bits == "model" else bits
    broadcast_bits = 32 * model.codec.size if bits == "model" else bits
    cycles, forward_share = None, FORWARD_SHARE
    if cpu.flops_per_cycle and settings.cycles_from_flops:
        flops = trials.flops_per_sample(model)
        cycles = flops / cpu.flops_per_cycle
        if settings.data.on_nodes:
            forward_share = trials.flops_per_sample(model, backward=False) / flops
    least = 2 if in_doubt and not trials.trains_on_one_sample(model) else 1
    return Workload(samples, sent_bits, broadcast_bits, cycles, least, forward_share)


def _cycles_per_sample(settings: Settings, workload: Workload) -> Vector | float:
    """What the user measured comes before what follows from the model."""
    cpu = settings.cpu
    if cpu.samples_per_s:
        return cpu.max_hz / cpu.samples_per_s
    if workload.cycles_per_sample is not None:
        return workload.cycles_per_sample
    spread = uniform(settings.seed, "cycles", np.arange(settings.network.nodes))
    return cpu.min_cycles_per_sample * (1 - spread) + cpu.max_cycles_per_sample * spread
