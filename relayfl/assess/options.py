"""The options that are compared, and what each gives on one draw of the floor."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.settings import Settings
from common.wireless.channel.survey import Predictor
from common.wireless.floor import ES, Floor
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.site import Site
from common.wireless.sounding import Sounding, sound, sound_direct
from server.round.accounting import charge
from server.round.planning import plan_round
from server.round.scenario import Scenario

_SMALL_FLOOR = 25
_APART = 1024  # rounds, so that their fading is unrelated


@dataclass(frozen=True)
class Option:
    title: str
    relays: tuple[str, ...] | None
    """Who may relay; None is everyone."""
    es_m: Vector | None = None
    """A new place for the ES, with one hop."""


class DrawMeans(NamedTuple):
    """Means over a draw's rounds."""

    drawn: Vector
    served: Vector
    """For each machine: whether it was a candidate, and whether its update reached the ES."""
    awake_j: Vector
    """What each machine spends beyond what it would at rest."""
    duration_s: float
    uplink_j: float
    radio_j: float
    """The uplink, pilots, reports and the downlink."""
    compute_j: float
    idle_j: float


def rounds_per_draw(scenario: Scenario) -> int:
    """One will do where all rounds are alike, and many machines even the fading out themselves."""
    trace, settings = scenario.site.trace, scenario.settings
    alike = trace and not trace.by_round and settings.network.drawn == len(scenario.names)
    if alike and not settings.csi.pilots:
        return 1
    return 4 if settings.network.drawn <= _SMALL_FLOOR else 2


def play_draw(
    scenario: Scenario, options: list[Option], predictor: Predictor | None, draw: int
) -> list[DrawMeans]:
    """The machines and their data stay; all that is unknown of the channel is drawn anew."""
    seed = (scenario.settings.seed + draw) % 2**63
    site = scenario.site.redrawn(seed)
    soundings = dict[tuple[int, bytes], Sounding]()

    def shared(site: Site, nodes: Indices, round_: int, settings: Settings) -> Sounding:
        if (key := (round_, nodes.tobytes())) not in soundings:
            soundings[key] = sound(site, nodes, round_, settings)
        return soundings[key]

    first, apart = (1, 1) if site.trace else (scenario.settings.csi.age_rounds + _APART, _APART)
    count, outcomes = rounds_per_draw(scenario), []
    numbers = [first + apart * (count * draw + each) for each in range(count)]
    for option in options:
        network = replace(scenario.settings.network, relays=option.relays)
        own = replace(scenario, settings=replace(scenario.settings, seed=seed, network=network))
        if option.es_m is None:
            own = replace(own, site=site, sounder=shared)
        else:
            assert predictor is not None
            own = replace(own, site=_moved(site, option.es_m, predictor, seed), sounder=_direct)
        rounds = [_play(own, number) for number in numbers]
        outcomes.append(DrawMeans(*(np.mean(each, axis=0) for each in zip(*rounds, strict=True))))
    return outcomes


def _moved(site: Site, es_m: Vector, predictor: Predictor, seed: int) -> Site:
    names, position_m = site.floor.names, site.floor.position_m
    assert position_m is not None
    floor = Floor(names, np.vstack([position_m[:ES], es_m]))
    if site.trace is None:
        return Site(floor)
    gain = 10 ** (predictor.to_spots_db(seed, es_m[None])[:, 0] / 10)
    direct = Snapshot(np.arange(len(names)), np.full(len(names), ES), gain)
    return Site(floor, Trace(names, direct, {}))


def _direct(site: Site, nodes: Indices, round_: int, settings: Settings) -> Sounding:
    """Without the links between machines, which one hop never uses."""
    whole = sound_direct(site, round_, settings)

    def padded(direct: Matrix) -> Matrix:
        return np.pad(direct[nodes], ((0, 0), (len(nodes), 0)))

    mean = np.asarray(whole.mean_direct_gain)[nodes]
    return Sounding(
        padded(whole.true_gain), padded(whole.estimated_gain), padded(whole.error_gain), mean
    )


def _play(scenario: Scenario, number: int) -> DrawMeans:
    round_ = plan_round(scenario, number)
    result = charge(round_)
    overhead, energies_j = result.overhead, result.energies_j
    drawn, served = np.zeros((2, len(scenario.names)))
    drawn[[*round_.nodes, *round_.measurement.sitting_out]] = 1
    served[round_.nodes] = result.served
    awake_j = result.spent_j
    awake_j[round_.nodes] -= scenario.settings.radio.sleep_w * overhead.duration_s
    awake_j -= result.present * scenario.processors.idle_w * overhead.duration_s
    uplink_j = energies_j["transmit_energy_j"]
    return DrawMeans(
        drawn=drawn,
        served=served,
        awake_j=awake_j,
        duration_s=overhead.duration_s,
        uplink_j=uplink_j,
        radio_j=uplink_j + energies_j["overhead_energy_j"] - overhead.sleep_j,
        compute_j=energies_j["compute_energy_j"],
        idle_j=overhead.sleep_j + energies_j["idle_energy_j"],
    )
