"""How far a partial survey can be trusted, on synthetic floors that are known in full.

python benchmarks/survey.py [FLOORS]
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from common.settings import Settings, changed
from common.wireless.channel.field import link_field
from common.wireless.floor import Floor, numbered
from common.wireless.floor.obstacles import Walls, obstruction_db
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.link_sources import FileLinks
from common.wireless.site import Site, with_survey_fit
from relayfl.assess.figures import Draws, interval
from relayfl.assess.options import Option, play_draw
from relayfl.config.compose import compose_settings
from relayfl.launch.processes import cores
from relayfl.terminal.parallel import run_in_parallel
from server.round.scenario import load_scenario

WALLS = 12
OPTIONS = [Option("one hop", ()), Option("relays", None)]


def walls_of(rng: np.random.Generator, side_m: float, loss_db: np.ndarray) -> Walls:
    """Each a third of the floor long, along x or y."""
    start_m = rng.random((len(loss_db), 2)) * side_m
    ends_m = np.stack([start_m, start_m + side_m / 3 * np.eye(2)[np.arange(len(loss_db)) % 2]], 1)
    return Walls(ends_m, loss_db, 0 * loss_db, np.nan * loss_db, loss_db > 0)


def floor(
    seed: int, nodes: int, side_m: float, share: float, settings: Settings, walls: str = "none"
) -> tuple[Site, Site]:
    """Known in full, and by a share of its links: exponent 3, and 6 dB over a range of 10 m.

    `walls` are none, "given" or "hidden". Given ones are said to take 8 dB, and take 4 to 12.
    """
    rng, names = np.random.default_rng(seed), numbered(nodes)
    plain = Floor(names, place_m := rng.random((nodes + 1, 3)) * [side_m, side_m, 0])
    a, b = np.triu_indices(nodes + 1, 1)
    gain_db = -55 - 30 * np.log10(np.linalg.norm(place_m[a] - place_m[b], axis=1).clip(1))
    gain_db += 6 * link_field(seed, "truth", place_m, place_m, 10)[a, b]
    some = rng.permutation(len(a))[: round(share * len(a))]
    if walls != "none":
        true = walls_of(rng, side_m, rng.uniform(4, 12, WALLS))
        gain_db -= obstruction_db(plain.places, plain.places, true, 0)[a, b]
        if walls == "given":
            plain = replace(plain, walls=replace(true, fixed_db=np.full(WALLS, 8.0)))
    gain = 10 ** (gain_db / 10)
    whole, part = (
        Site(plain, FileLinks(Trace(names, Snapshot(a[known], b[known], gain[known]), {})))
        for known in (slice(None), some)
    )
    return whole, with_survey_fit(part, settings)


def links(seed: int, walls: str) -> tuple[float, float, float]:
    """The error, that of a least-squares line, and the coverage of the 90% intervals."""
    whole, part = floor(seed, 50, 40, 1 / 6, Settings(), walls)
    assert whole.trace and part.survey and part.floor.position_m is not None
    a, b = np.triu_indices(51, 1)
    true_db = 10 * np.log10(whole.trace.gain(np.arange(50), 1)[a, b])
    known = part.survey.measured[a, b]
    drawn_db = np.array([part.survey.predictor.gains_db(draw)[a, b] for draw in range(99)])
    place_m = part.floor.position_m
    decades = np.log10(np.linalg.norm(place_m[a] - place_m[b], axis=1).clip(1))
    line_db = np.polyval(np.polyfit(decades[known], true_db[known], 1), decades)
    misses_db = ((db - true_db)[~known] for db in (drawn_db.mean(axis=0), line_db))
    own, line = (float(np.sqrt(np.mean(np.square(each)))) for each in misses_db)
    low, high = np.sort(drawn_db, axis=0)[[4, -5]]
    return own, line, float(np.mean(((low < true_db) & (true_db < high))[~known]))


def covered(seed: int, settings: Settings, walls: str) -> list[bool]:
    """Whether assess's intervals for the total and the uplink's saving hold the true ones."""
    settings, savings = replace(settings, seed=1000 * seed), []
    for site, count in zip(floor(seed, 16, 80, 1 / 5, settings, walls), (1, 40), strict=True):
        scenario = load_scenario(settings, site)
        outcomes = zip(
            *(play_draw(scenario, OPTIONS, None, draw) for draw in range(count)), strict=True
        )
        one_hop, relays = (Draws(own, scenario, 1) for own in outcomes)
        savings.append([interval(relays.saving(one_hop, kind)) for kind in ("total", "uplink")])
    return [
        guess["low"] <= true["value"] <= guess["high"] for true, guess in zip(*savings, strict=True)
    ]


def main(floors: int = 100) -> None:
    for walls in ("none", "hidden", "given"):
        pieces = [partial(links, seed, walls) for seed in range(20)]
        own_db, line_db, coverage = np.mean(run_in_parallel("links", pieces, cores()), axis=0)
        print(f"A sixth of the links, walls {walls}: an error of {own_db:.1f} dB", end=" ")
        print(f"({line_db:.1f} by distance alone); the 90% intervals cover {coverage:.1%}")
    words = "+experiment=factory scheduler=optimal uplink.payload_bits=440000 cpu=paper"
    # With perfect estimates a floor that is known in full has one true saving.
    exact = {"csi.pilots": None, "csi.pilot_energy": False}
    settings = changed(compose_settings(words.split()), exact)
    for walls in ("given", "none"):
        pieces = [partial(covered, seed, settings, walls) for seed in range(floors)]
        total, uplink = np.sum(run_in_parallel("savings", pieces, cores()), axis=0)
        print(
            f"A fifth, walls {walls}: of {floors} intervals, {total} held the total saving", end=" "
        )
        print(f"and {uplink} the uplink's")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
