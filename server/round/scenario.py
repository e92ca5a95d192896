"""Emulate the factory: what holds for a whole run, and what the ES measures in each round."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.data.dataset import recorded_names
from common.data.on_nodes.membership import check_in_locally
from common.errors import InputError, log
from common.settings import Settings, changed
from common.settings.wireless import MAX_CANDIDATES
from common.state.manifest import Manifest
from common.wireless.modem import Shannon, modem
from common.wireless.plan import ChannelState, ample_airtime_s, reachable
from common.wireless.processors import Processors
from common.wireless.site import Site, load_site
from common.wireless.sounding import Sounding, sound, sound_direct
from common.wording import name_hint
from server.round.ledger import Ledger
from server.round.sounding_cost import SoundingCost, sounding_cost
from server.round.workload import (
    Transmission,
    Workload,
    capacities_j,
    check_memory,
    cpus_of,
    cycles_of,
    error_factors,
    own_workload,
)
from server.scheduling.paper.routings import ROUTINGS
from server.scheduling.selection import Roster, select

_AUTO_SLACK = 2
"""An `auto` slot is this many times what all need at full power, so that they can send for less."""


@dataclass(frozen=True)
class Measurement:
    """This holds one round's candidates and their channel, before any scheduling."""

    nodes: Indices
    """These are the candidates, as nodes of the floor.

    The state and the plan number them in this order.
    """
    state: ChannelState
    true_gain: Matrix
    """This is the channel as it really is, which the scheduler does not see."""
    sitting_out: dict[int, str]
    """These nodes were selected but cannot take part. Each has its reason."""
    sounding_cost: SoundingCost
    pdr: Matrix | None = None
    """This is the share of packets that each link delivered when it was surveyed."""


@dataclass(frozen=True)
class Scenario:
    """This is everything that holds for a whole run: the floor, its processors and their workload.

    Each array has an entry for each node of the floor.
    """

    manifest: Manifest
    site: Site
    samples: Indices
    cycles: Vector
    scoring_cycles: Vector
    """These are the cycles for scoring held-out samples, or 0 for a node that does not score."""
    processors: Processors
    error_factors: dict[str, float | None]
    capacity_j: Vector
    """This is the capacity of each battery, which is infinite on mains power."""
    payload_bits: int
    downlink: tuple[Transmission, ...]
    """The ES sends these before a round.

    There is one broadcast, unless nodes get different models.
    """
    least_samples: int = 1
    """This is the smallest number of samples that the model can train on."""
    catch_up_bits: int = 0
    """This is the size of the whole model if the broadcast holds only its change, and
    otherwise 0.
    """
    sounder: Callable[[Site, Indices, int, Settings], Sounding] = sound
    """This is the function that sounds the channel. Replace it to share draws between scenarios."""

    @property
    def settings(self) -> Settings:
        return self.manifest.settings

    def with_settings(self, settings: Settings) -> "Scenario":
        """Return the same floor and workload under other settings."""
        return replace(self, manifest=replace(self.manifest, settings=settings))

    @property
    def names(self) -> tuple[str, ...]:
        return self.site.floor.names

    @property
    def has_batteries(self) -> bool:
        return bool(np.isfinite(self.capacity_j).any())

    def modem(self, bits: int) -> Shannon:
        """Return the model that answers for this floor's links, for packets of this size."""
        return modem(self.settings.radio, bits, self.site.has_rates)

    @property
    def pilot_s(self) -> float:
        """Return the time that one candidate's pilots take."""
        return self.modem(self.payload_bits).pilot_s(self.settings.csi.pilots or 0)

    def broadcast_s(self, bits: int) -> float:
        """Return the time that the ES takes to broadcast so many bits; 0 if that is free."""
        rate = self.settings.downlink.rate_bps_hz
        return self.modem(bits).broadcast_s(rate) if rate else 0.0

    @cached_property
    def downlink_s(self) -> float:
        """Return the time that a round's broadcasts take."""
        return sum(self.broadcast_s(each.bits) for each in self.downlink)

    @property
    def usable_s(self) -> float:
        """Return the part of a round that computation and the uplink share."""
        guard_s = self.settings.stragglers.guard_ms / 1e3
        return self.settings.round_s - self.downlink_s - guard_s

    def unfit(self) -> dict[str, Mask]:
        """Return, for each reason, a mask of the nodes that it keeps out of every round."""
        compute_s = self.usable_s - self.settings.uplink.fixed_s
        refused = np.zeros(len(self.names), bool)
        refused[[n for n, member in enumerate(self.manifest.members) if member.problem]] = True
        too_few = (self.samples < self.least_samples) & ~refused
        too_slow = (self.cycles > self.processors.max_hz * compute_s) & ~too_few & ~refused
        return {"data_refused": refused, "too_few_samples": too_few, "cpu_too_slow": too_slow}

    def reachable(self, state: ChannelState) -> Mask:
        """Return a mask of the candidates that have a path within `scheduler.max_hops`."""
        return reachable(state.gain, self.settings.scheduler.max_hops)

    def equipped(self) -> Mask:
        """Return a mask of the nodes that `network.relays` allows to relay."""
        allowed = self.settings.network.relays
        return np.full(len(self.names), True) if allowed is None else np.isin(self.names, allowed)

    def measure(
        self,
        round_: int,
        ledger: Ledger | None = None,
        offline: Collection[int] = (),
        drawn: Indices | None = None,
    ) -> Measurement:
        """Select a round's candidates, sound their links, and set the round's deadlines.

        `ledger` is what the earlier rounds left, and `offline` nodes sit out. `drawn` are the
        candidates, if they are not to come from `network.selection`.
        """
        settings, count = self.settings, len(self.names)
        ledger = ledger or Ledger.opened(count)
        charge = ledger.charge(self.capacity_j)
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
        pdr = self.site.links.pdr(nodes, round_)
        equipped = (self.equipped() & ~ledger.barred(round_))[nodes]
        gain = sounding.estimated_gain / 10 ** (settings.uplink.fade_margin_db / 10)
        gain[:, np.flatnonzero(~equipped)] = 0
        cpus = self.processors[nodes]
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
            least_hz=_one_if_equal(cpus.thriftiest_hz),
            names=tuple(self.names[node] for node in nodes),
            samples=self.samples[nodes],
            loss=ledger.loss[nodes],
            mean_direct_gain=sounding.mean_direct_gain,
            scheduler_state=ledger.scheduler_state,
            capacity_j=self.capacity_j[nodes],
            processors=cpus,
            has_rates=self.site.has_rates,
        )
        if settings.radio.rates:  # below the lowest rate there is no link
            state = replace(state, gain=state.gain * np.isfinite(state.hop_s(settings.radio)))
        cost = sounding_cost(state, self.pilot_s, settings, equipped)
        state = self._with_deadlines(state, cost.seconds)
        return Measurement(nodes, state, sounding.true_gain, sitting_out, cost, pdr)

    def _with_deadlines(self, state: ChannelState, sounding_s: float) -> ChannelState:
        """Return the state with its slot and window, after working out those that are `auto`."""
        cpus = state.cpus(self.settings.cpu)
        if not (deadline_s := self.settings.uplink.fixed_s):
            hop_s = state.hop_s(self.settings.radio)
            hops = self.settings.scheduler.max_hops
            ample_s = sounding_s + _AUTO_SLACK * ample_airtime_s(hop_s, hops, state.access)
            hurried_s = float((state.cycles / cpus.max_hz).max(initial=0))
            deadline_s = max(min(ample_s, self.usable_s - hurried_s), 0)
        usable_s = self.usable_s
        if usable_s == math.inf:
            hz = np.where(cpus.thriftiest_hz > 0, cpus.thriftiest_hz, cpus.max_hz)
            usable_s = deadline_s + float((state.cycles / hz).max(initial=0))
        sounding_s = min(sounding_s, deadline_s)
        return replace(state, slot_s=deadline_s - sounding_s, window_s=usable_s - sounding_s)


def _one_if_equal(values: Vector) -> Vector | float:
    return values if len(set(values)) > 1 else float(values.max(initial=0))


def load_scenario(
    run: Settings | Manifest, site: Site | None = None, workload: Workload | None = None
) -> Scenario:
    """Build a run's scenario. Its settings have the floor's true number of nodes.

    Without a `site`, the floor's files are read. Without a `workload`, it is relayfl's own model.
    """
    manifest = run if isinstance(run, Manifest) else Manifest(run)
    settings = manifest.settings
    if not manifest.members:
        manifest = check_in_locally(manifest)
    site = site or load_site(settings, recorded_names(manifest))
    names, settings = site.floor.names, site.in_effect(settings)
    if len(names) != settings.network.nodes:
        settings = changed(settings, {"network.nodes": len(names)})
    manifest = replace(manifest, settings=settings)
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

    cpus = cpus_of(site.floor, settings)
    work = workload or own_workload(manifest, names, cpus)
    check_memory(work, cpus, names, settings)
    cycles, scoring_cycles = cycles_of(work, cpus, manifest)
    return Scenario(
        manifest=manifest,
        site=site,
        samples=work.samples,
        cycles=cycles,
        scoring_cycles=scoring_cycles,
        processors=Processors.of(cpus),
        error_factors=error_factors(work, cpus),
        capacity_j=capacities_j(site.floor, settings),
        payload_bits=work.payload_bits,
        downlink=work.downlink,
        least_samples=work.least_samples,
        catch_up_bits=work.catch_up_bits,
    )
