"""Define the options that are compared, and plan each of them on one draw of the floor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.settings import Settings
from common.wireless.channel.survey import FromHall, PartialSurvey
from common.wireless.floor import ES
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.link_sources import FileLinks
from common.wireless.plan import LEFT_OUT
from common.wireless.site import Site
from common.wireless.sounding import Sounding, sound, sound_direct
from server.energy.accounting import account_energy
from server.round.planning import Round, plan_round
from server.round.scenario import Scenario

SpotPredictor = FromHall | PartialSurvey
"""Either of these predicts the gains to an access point at a new place."""
_SMALL_FLOOR = 25
_ROUNDS_APART = 1024  # rounds, so that their fading is unrelated


@dataclass(frozen=True)
class Option:
    title: str
    relays: tuple[str, ...] | None
    """These machines may relay. None means that all may."""
    spot: Vector | None = None
    """A new access point stands at this place, and the machines reach it in one hop."""
    keeps_es: bool = False
    """This is true if the new access point is added to the ES, and false if the ES moves there."""


class DrawMeans(NamedTuple):
    """These are one option's means over the rounds of one draw. Each vector is by machine."""

    drawn: Vector
    served: Vector
    """This is the fraction of rounds in which the machine's update reached the ES.

    `drawn` is the fraction in which it was a candidate.
    """
    awake_j: Vector
    """This is the energy that the machine spends beyond what it would spend at rest."""
    duration_s: float
    uplink_j: float
    radio_j: float
    """This includes the uplink, the pilots, the channel reports and the downlink."""
    compute_j: float
    idle_j: float
    parent: Indices
    """This is each machine's parent in the first round, and is not a mean."""


def rounds_per_draw(scenario: Scenario) -> int:
    """Return how many rounds to plan on each draw.

    One is enough if all rounds are alike. A large floor needs fewer than a small one, because its
    many machines average the fading out.
    """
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
    max_rounds: int = 4,
) -> list[DrawMeans]:
    """Plan each option on one draw of the floor, and return the outcomes in the options' order.

    The machines and their data stay the same. All that is unknown of the channel is drawn anew.
    """
    seed = (scenario.settings.seed + draw) % 2**63
    site = scenario.site.redrawn(seed)
    soundings = dict[tuple[int, bytes], Sounding]()

    def shared(site: Site, nodes: Indices, round_: int, settings: Settings) -> Sounding:
        key = round_, nodes.tobytes()
        if key not in soundings:
            soundings[key] = sound(site, nodes, round_, settings)
        return soundings[key]

    apart = 1 if site.trace else _ROUNDS_APART
    first = 1 if site.trace else scenario.settings.csi.age_rounds + apart
    count, outcomes = rounds_per_draw(scenario), []
    numbers = [first + apart * (count * draw + each) for each in range(min(count, max_rounds))]
    for option in options:
        network = replace(scenario.settings.network, relays=option.relays)
        variant = scenario.with_settings(replace(scenario.settings, seed=seed, network=network))
        if option.spot is None:
            variant = replace(variant, site=site, sounder=shared)
        else:
            assert predictor is not None
            new_site = _with_spot(site, option, predictor, seed)
            variant = replace(variant, site=new_site, sounder=_sound_direct_only)
        rounds = [_figures(plan_round(variant, number)) for number in numbers]
        means = DrawMeans(*(np.mean(each, axis=0) for each in zip(*rounds, strict=True)))
        outcomes.append(means._replace(parent=rounds[0].parent))
    return outcomes


def _with_spot(site: Site, option: Option, predictor: SpotPredictor, seed: int) -> Site:
    """Return the site with the ES moved to the option's spot, or an access point added there."""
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
        links = _direct_links(site.trace.always, stay).and_also(
            nodes[~stay], links.receiver[~stay], gain[~stay]
        )
        by_round = {number: _direct_links(own, stay) for number, own in site.trace.by_round.items()}
    return Site(floor, FileLinks(Trace(floor.names, links, by_round)), offset_db=site.offset_db)


def _direct_links(links: Snapshot, machines: Mask) -> Snapshot:
    """Keep only the links between the ES and the machines in the mask."""
    ends = np.array([links.sender, links.receiver]) % (len(machines) + 1)
    own = (ends.max(axis=0) == len(machines)) & np.append(machines, False)[ends.min(axis=0)]
    pdr = None if links.pdr is None else links.pdr[own]
    return Snapshot(links.sender[own], links.receiver[own], links.gain[own], pdr)


def _sound_direct_only(site: Site, nodes: Indices, round_: int, settings: Settings) -> Sounding:
    """Measure only the links to the ES, since one hop never uses those between machines."""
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
