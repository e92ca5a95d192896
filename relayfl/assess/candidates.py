"""Propose places for an access point, a few relays, and links to measure.

The search is fast because it ranks by airtime at full power, without fading, on many draws of the
floor. Its proposals are then planned in full on other draws, so that the selection does not bias
their figures.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from common.arrays import Matrix, Vector
from common.wireless.channel.survey import FromHall
from common.wireless.floor import Floor
from common.wireless.plan import ES, quickest_paths
from relayfl.assess.options import SpotPredictor
from server.round.scenario import Scenario

_SPOTS, _SPOT_DRAWS = 120, 40
_CLEAR_OF_WALLS_M = 0.2
_DRAWS, _TOTAL_LINKS = (40, 240), 600_000
_RELAY_DRAWS = 60
_ENOUGH_SAVING = 0.9  # of what all relays would save
_MAX_RELAYS, _MAX_LINKS = 8, 5
_SEED_OFFSET = 2**40  # from the seeds that are planned


def _seeds(scenario: Scenario, count: int) -> list[int]:
    return [(scenario.settings.seed + _SEED_OFFSET + draw) % 2**63 for draw in range(count)]


def _airtime_s(scenario: Scenario, gain_db: Matrix) -> Matrix:
    """Return each link's airtime at full power, or infinity if it would miss the deadline."""
    sender, uplink = scenario.modem(scenario.payload_bits), scenario.settings.uplink
    gain = 10 ** ((gain_db - uplink.fade_margin_db) / 10)
    hop_s = sender.fastest_s(sender.links(gain, np.zeros_like(gain)))
    return np.where(hop_s <= (uplink.fixed_s or np.inf), hop_s, np.inf)


def best_spots(scenario: Scenario, predictor: SpotPredictor) -> tuple[Vector, Vector]:
    """Return the best place to move the ES to, and the best place for one more access point."""
    spots, seeds = _spot_grid(scenario.site.floor), _seeds(scenario, _SPOT_DRAWS)
    gain_db = np.array([predictor.to_spots_db(seed, spots) for seed in seeds])
    if scenario.site.trace:
        traces = [scenario.site.redrawn(seed).trace for seed in seeds]
        with np.errstate(divide="ignore"):
            now_db = 10 * np.log10([trace.mean_direct_gain for trace in traces if trace])
    else:  # other seeds, or each spot would share its shadowing with the ES
        access = scenario.site.floor.access_places
        now_db = np.array([predictor.to_spots_db(s, access).max(axis=1) for s in seeds[::-1]])
    either_db = np.maximum(gain_db, now_db[..., None])
    return spots[_best_spot(scenario, gain_db)], spots[_best_spot(scenario, either_db)]


def _spot_grid(floor: Floor) -> Matrix:
    """Return a grid of places on each storey, at the ES's height and clear of the walls."""
    places = floor.places
    storeys = np.unique(places[:, 3])
    count = max(_SPOTS // len(storeys), 9)
    low_m, sides_m = places[:, :2].min(axis=0), np.ptp(places[:, :2], axis=0)
    step_m = max(np.sqrt(sides_m.prod() / count), sides_m.max() / count, 0.1)
    counts = np.round(sides_m / step_m).astype(int) // 2 * 2 + 1  # odd, for the very middle
    axes = [low_m[n] + sides_m[n] * (np.arange(counts[n]) + 0.5) / counts[n] for n in range(2)]
    ground_m = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2).round(1)
    if floor.walls:  # a link would pass that wall for free, on both sides
        is_clear = floor.walls.distance_m(ground_m) > _CLEAR_OF_WALLS_M
        ground_m = ground_m[is_clear] if is_clear.any() else ground_m + _CLEAR_OF_WALLS_M
    lowest_m = {storey: places[places[:, 3] == storey, 2].min() for storey in storeys}
    above_m = places[ES, 2] - lowest_m[places[ES, 3]]
    levels = [(round(lowest_m[storey] + above_m, 1), storey) for storey in storeys]
    return np.array([(*ground, *level) for level in levels for ground in ground_m])


def _best_spot(scenario: Scenario, gain_db: Matrix) -> int:
    """Return the index of the spot that serves the most machines, and of those the fastest.

    `gain_db` has the shape (draws, machines, spots).
    """
    elapsed_s = np.sort(_airtime_s(scenario, gain_db), axis=1).cumsum(axis=1)
    fits = np.isfinite(elapsed_s) & (elapsed_s <= (scenario.settings.uplink.fixed_s or np.inf))
    served = fits.sum(axis=1).mean(axis=0)
    slot_s = (np.where(fits, elapsed_s, 0)).max(axis=1)
    weakest_db = gain_db.min(axis=1).mean(axis=0)
    return int(np.lexsort((-weakest_db, np.median(slot_s, axis=0), -served))[0])


class CandidateSearch:
    """This chooses relays, and links to measure, from the airtimes of many draws of the floor."""

    def __init__(self, scenario: Scenario) -> None:
        site, nodes = scenario.site, np.arange(len(scenario.names))
        seeds = _seeds(scenario, int(np.clip(_TOTAL_LINKS // len(nodes) ** 2, *_DRAWS)))
        with np.errstate(divide="ignore"):
            if site.trace is None and site.floor.position_m is not None:
                # Independent shadowing is ten times quicker to draw, and each link's is the same.
                channel = replace(scenario.settings.channel, shadowing_correlation_m=None)
                hall = FromHall(site.floor, channel)
                gain_db = np.array([hall.gains_db(seed) for seed in seeds])
            else:
                traces = (site.redrawn(seed).trace for seed in seeds[: None if site.survey else 1])
                gain_db = 10 * np.log10([trace.gain(nodes, 1) for trace in traces if trace])
        gain_db[:, nodes, nodes] = -np.inf
        self._gain_db, self._hop_s = gain_db, _airtime_s(scenario, gain_db)
        self._hops = scenario.settings.scheduler.max_hops or len(nodes)
        used_s = np.append(self._hop_s[..., ES], self._hop_s.min(axis=2))
        used_s = used_s[np.isfinite(used_s)]
        self._unserved_s = 6 * np.quantile(used_s, 0.995) if len(used_s) else 1.0

    def _paths_s(self, hop_s: Matrix, hops: int) -> Matrix:
        return np.array([quickest_paths(each, hops)[-1][1] for each in hop_s])

    def _capped(self, seconds: Matrix) -> Matrix:
        return np.minimum(seconds, self._unserved_s)

    def relays(self) -> list[int]:
        """Choose relays greedily by the airtime that they save, until little is left to save."""
        hop_s = self._hop_s[:_RELAY_DRAWS]
        direct_s = self._capped(hop_s[..., ES]).sum(axis=1)
        possible_s = direct_s - self._capped(self._paths_s(hop_s, self._hops)).sum(axis=1)
        # As shares of each draw's time, so that one dreadful draw does not decide.
        weight, chosen = 1 / direct_s, list[int]()
        while self._hops > 1 and len(chosen) < _MAX_RELAYS:
            receives = np.isin(range(hop_s.shape[2]), [*chosen, hop_s.shape[1]])
            usable_s = np.where(receives, hop_s, np.inf)
            now_s = self._capped(self._paths_s(usable_s, self._hops))
            if weight @ (direct_s - now_s.sum(axis=1)) >= _ENOUGH_SAVING * weight @ possible_s:
                break
            through_s = hop_s[..., :ES] + self._paths_s(usable_s, self._hops - 1)[:, None]
            saving = weight @ (now_s[..., None] - through_s).clip(0).sum(axis=1)
            saving[chosen] = 0
            if not saving.max() > 0:
                break
            chosen.append(int(saving.argmax()))
        return chosen

    def links_to_measure(self) -> list[tuple[int, int]]:
        """Choose, by forward regression, the links whose gains best explain the saving."""
        paths = [quickest_paths(each, self._hops)[-1] for each in self._hop_s]
        direct_s = self._capped(self._hop_s[..., ES]).sum(axis=1)
        saving = direct_s / self._capped(np.array([path_s for _, path_s in paths])).sum(axis=1)
        outcome = saving if np.mean(saving > 1) > 0.2 else direct_s
        used = Counter(
            (min(link), max(link))
            for first, _ in paths
            for link in enumerate(first.tolist())
            if link[1] != ES
        )
        links = [(node, ES) for node in range(self._hop_s.shape[1])]
        links += [link for link, count in used.items() if count > 0.05 * len(paths)]
        gain_db = np.nan_to_num(np.array([self._gain_db[:, *link] for link in links]), neginf=0)
        gain_db -= gain_db.mean(axis=1, keepdims=True)
        ranks = np.searchsorted(np.sort(outcome), outcome).astype(float)  # the tail is heavy
        chosen: list[tuple[int, int]] = []
        while len(chosen) < _MAX_LINKS:
            squares = np.square(gain_db).sum(axis=1)
            explained = np.square(gain_db @ ranks) / np.maximum(squares, 1e-6) * (squares > 1e-6)
            if not explained.max() > 0:
                break
            best = int(explained.argmax())
            chosen.append(links[best])
            gain_db -= np.outer(gain_db @ gain_db[best] / squares[best], gain_db[best])
        return chosen
