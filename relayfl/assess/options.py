"""The options that are compared, and what each gives on one draw of the floor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Settings
from common.wireless.floor import ES
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.plan import LEFT_OUT
from common.wireless.site import Site
from common.wireless.sounding import Sounding, sound, sound_direct
from server.energy.accounting import account_energy
from server.round.planning import Round, plan_round
from server.round.scenario import Scenario

_SMALL_FLOOR = 25
_APART = 1024  # rounds, so that their fading is unrelated


class SpotPredictor(Protocol):
    def to_spots_db(self, seed: int, spots: Matrix) -> Matrix:
        """From each machine to an access point at each of these places."""


@dataclass(frozen=True)
class Option:
    title: str
    relays: tuple[str, ...] | None
    """Who may relay; None is everyone."""
    spot: Vector | None = None
    """The place of a new access point, with one hop."""
    keeps_es: bool = False
    """Else the ES moves to that place."""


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
    parent: Indices
    """Each machine's in the first round."""


def rounds_per_draw(scenario: Scenario) -> int:
    """One will do where all rounds are alike, and many machines even the fading out themselves."""
    trace, settings = scenario.site.trace, scenario.settings
    alike = trace and not trace.by_round and settings.network.drawn == len(scenario.names)
    if alike and not settings.csi.pilots:
        return 1
    return 4 if settings.network.drawn <= _SMALL_FLOOR else 2


def play_draw(
    scenario: Scenario,
    options: Sequence[Option],
    predictor: SpotPredictor | None,
    draw: int,
    most_rounds: int = 4,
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
    numbers = [first + apart * (count * draw + each) for each in range(min(count, most_rounds))]
    for option in options:
        network = replace(scenario.settings.network, relays=option.relays)
        own = scenario.with_settings(replace(scenario.settings, seed=seed, network=network))
        if option.spot is None:
            own = replace(own, site=site, sounder=shared)
        else:
            assert predictor is not None
            own = replace(own, site=_with_spot(site, option, predictor, seed), sounder=_direct)
        rounds = [_figures(plan_round(own, number)) for number in numbers]
        means = DrawMeans(*(np.mean(each, axis=0) for each in zip(*rounds, strict=True)))
        outcomes.append(means._replace(parent=rounds[0].parent))
    return outcomes


def _with_spot(site: Site, option: Option, predictor: SpotPredictor, seed: int) -> Site:
    floor, spot = site.floor, option.spot
    assert spot is not None
    if option.keeps_es:
        floor = replace(floor, access_points={**floor.access_points, "": spot})
    else:
        floor = floor.at(floor.names, np.vstack([floor.places[:ES], spot]))
    if site.trace is None:
        return Site(floor, offset_db=site.offset_db)
    gain = 10 ** (predictor.to_spots_db(seed, spot[None])[:, 0] / 10)
    nodes = np.arange(len(gain))
    links, by_round = Snapshot(nodes, np.full(len(gain), ES), gain), {}
    if option.keeps_es:
        stay = site.trace.mean_direct_gain >= gain
        links = _of(site.trace.always, stay).and_also(
            nodes[~stay], links.receiver[~stay], gain[~stay]
        )
        by_round = {number: _of(own, stay) for number, own in site.trace.by_round.items()}
    return Site(floor, Trace(floor.names, links, by_round), offset_db=site.offset_db)


def _of(links: Snapshot, machines: Mask) -> Snapshot:
    """Those between the ES and the machines of this mask."""
    ends = np.array([links.sender, links.receiver]) % (len(machines) + 1)
    own = (ends.max(axis=0) == len(machines)) & np.append(machines, False)[ends.min(axis=0)]
    pdr = None if links.pdr is None else links.pdr[own]
    return Snapshot(links.sender[own], links.receiver[own], links.gain[own], pdr)


def _direct(site: Site, nodes: Indices, round_: int, settings: Settings) -> Sounding:
    """Without the links between machines, which one hop never uses."""
    whole = sound_direct(site, round_, settings)

    def padded(direct: Matrix) -> Matrix:
        return np.pad(direct[nodes], ((0, 0), (len(nodes), 0)))

    mean = np.asarray(whole.mean_direct_gain)[nodes]
    return Sounding(
        padded(whole.true_gain), padded(whole.estimated_gain), padded(whole.error_gain), mean
    )


def _figures(round_: Round) -> DrawMeans:
    scenario, result = round_.scenario, account_energy(round_)
    overhead, energies_j = result.overhead, result.energies_j
    drawn, served = np.zeros((2, len(scenario.names)))
    drawn[[*round_.nodes, *round_.measurement.sitting_out]] = 1
    served[round_.nodes] = result.served
    awake_j = result.spent_j
    awake_j[round_.nodes] -= scenario.settings.radio.sleep_w * overhead.duration_s
    awake_j -= result.present * scenario.processors.idle_w * overhead.duration_s
    uplink_j = energies_j["transmit_energy_j"]
    parent = np.full(len(scenario.names), LEFT_OUT)
    for candidate in np.flatnonzero(round_.plan.taking_part).tolist():
        parent[round_.nodes[candidate]] = round_.parent_node(candidate)
    return DrawMeans(
        drawn=drawn,
        served=served,
        awake_j=awake_j,
        duration_s=overhead.duration_s,
        uplink_j=uplink_j,
        radio_j=uplink_j + energies_j["overhead_energy_j"] - overhead.sleep_j,
        compute_j=energies_j["compute_energy_j"],
        idle_j=overhead.sleep_j + energies_j["idle_energy_j"],
        parent=parent,
    )
