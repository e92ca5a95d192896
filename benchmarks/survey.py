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
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.site import Site, surveyed
from relayfl.assess.figures import Draws, interval
from relayfl.assess.options import Option, play_draw
from relayfl.config.compose import compose_settings
from relayfl.launch.processes import cores
from relayfl.terminal.parallel import side_by_side
from server.round.scenario import load_scenario

OPTIONS = [Option("one hop", ()), Option("relays", None)]


def floor(
    seed: int, nodes: int, side_m: float, share: float, settings: Settings
) -> tuple[Site, Site]:
    """Known in full, and by a share of its links: exponent 3, and 6 dB over a range of 10 m."""
    rng, names = np.random.default_rng(seed), numbered(nodes)
    place_m = rng.random((nodes + 1, 3)) * [side_m, side_m, 0]
    a, b = np.triu_indices(nodes + 1, 1)
    gain_db = -55 - 30 * np.log10(np.linalg.norm(place_m[a] - place_m[b], axis=1).clip(1))
    gain = 10 ** ((gain_db + 6 * link_field(seed, "truth", place_m, place_m, 10)[a, b]) / 10)
    whole, part = (
        Site(Floor(names, place_m), Trace(names, Snapshot(a[known], b[known], gain[known]), {}))
        for known in (slice(None), rng.permutation(len(a))[: round(share * len(a))])
    )
    return whole, surveyed(part, settings)


def links(seed: int) -> tuple[float, float]:
    """The error over that of a least-squares line, and the coverage of the 90% intervals."""
    whole, part = floor(seed, 50, 40, 1 / 6, Settings())
    assert whole.trace and part.survey and part.floor.position_m is not None
    a, b = np.triu_indices(51, 1)
    true_db, known = (
        10 * np.log10(whole.trace.gain(np.arange(50), 1)[a, b]),
        part.survey.measured[a, b],
    )
    drawn_db = np.array([part.survey.predictor.gains_db(draw)[a, b] for draw in range(99)])
    place_m = part.floor.position_m
    decades = np.log10(np.linalg.norm(place_m[a] - place_m[b], axis=1).clip(1))
    line_db = np.polyval(np.polyfit(decades[known], true_db[known], 1), decades)
    own, line = (np.linalg.norm((db - true_db)[~known]) for db in (drawn_db.mean(axis=0), line_db))
    low, high = np.sort(drawn_db, axis=0)[[4, -5]]
    return float(own / line), float(np.mean(((low < true_db) & (true_db < high))[~known]))


def covered(seed: int, settings: Settings) -> list[bool]:
    """Whether assess's intervals for the total and the uplink's saving hold the true ones."""
    settings, savings = replace(settings, seed=1000 * seed), []
    for site, count in zip(floor(seed, 16, 80, 1 / 5, settings), (1, 40), strict=True):
        scenario = load_scenario(settings, site)
        outcomes = zip(
            *(play_draw(scenario, OPTIONS, None, draw) for draw in range(count)), strict=True
        )
        one_hop, relays = (Draws(own, scenario, 1) for own in outcomes)
        savings.append([interval(relays.saving(one_hop, kind)) for kind in ("total_j", "uplink_j")])
    return [
        guess["low"] <= true["value"] <= guess["high"] for true, guess in zip(*savings, strict=True)
    ]


def main(floors: int = 100) -> None:
    results = side_by_side("links", [partial(links, seed) for seed in range(floors // 5)], cores())
    ratios, coverages = np.array(results).T
    print(f"A sixth of the links: {1 - ratios.mean():.0%} less error than distance alone", end=" ")
    print(f"(least {1 - ratios.max():.0%}); the 90% intervals cover {coverages.mean():.1%}")
    words = "+experiment=factory scheduler=optimal uplink.payload_bits=440000 cpu=paper"
    # With perfect estimates a floor that is known in full has one true saving.
    exact = {"csi.pilots": None, "csi.pilot_energy": False}
    settings = changed(compose_settings(words.split()), exact)
    pieces = [partial(covered, seed, settings) for seed in range(floors)]
    total, uplink = np.sum(side_by_side("savings", pieces, cores()), axis=0)
    print(f"A fifth, on {floors} floors: intervals held {total} total and {uplink} uplink savings")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
