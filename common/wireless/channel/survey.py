"""Complete a partial survey (`channel=survey`): keep the measured links, and draw the others."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from common.arrays import Indices, Mask, Matrix, Vector
from common.errors import InputError
from common.settings import Channel
from common.wireless.channel.pathloss import MIN_DISTANCE_M
from common.wireless.channel.propagation import large_scale, link_id, mean_gain
from common.wireless.floor import ES, Floor, numbered
from common.wireless.floor.obstacles import Walls, obstruction_db
from common.wireless.floor.trace import Trace
from common.wording import counted

if TYPE_CHECKING:
    from common.wireless.channel.kriging import Fit, Kriging

MAX_MACHINES, MAX_LINKS = 1_000, 4_000
_LEAST_FOR_A_LINE, _LEAST_FOR_KRIGING = 4, 8


@dataclass(frozen=True)
class FromHall:
    """This is a predictor that draws gains from the hall's model alone, where `Kriging` uses
    measurements.

    Each result is in dB without fading, and has a row for each machine.
    """

    floor: Floor
    channel: Channel

    def gains_db(self, seed: int) -> Matrix:
        """Draw the gains to each machine and, in the last column, to the ES."""
        links = large_scale(seed, np.arange(len(self.floor.names)), self.floor, self.channel)
        return np.asarray(links.matrix(10 * np.log10(links.gain)))

    def to_spots_db(self, seed: int, spots: Matrix) -> Matrix:
        """Draw the gains to an access point at each spot, which is a row of x, y, z and storey."""
        places, channel = self.floor.places[:ES], self.channel
        nodes_m = places[:, None, :3]
        link = link_id(np.arange(len(nodes_m))[:, None], ES)
        gain, _ = mean_gain(seed, link, nodes_m - spots[:, :3], channel, height_m=nodes_m[..., 2])
        behind_db = obstruction_db(places, spots, self.floor.walls, channel.carrier_ghz)
        return 10 * np.log10(gain) - behind_db


@dataclass(frozen=True)
class MeasuredFloor:
    """This is everything that a link file measured, before its nodes are reduced to the machines.

    Its nodes may include access points and the places of a walk. `machines` and `wired` are the
    indices of the machines and of the wired access points among them.
    """

    floor: Floor
    trace: Trace
    machines: Indices
    wired: Indices


@dataclass(frozen=True)
class PartialSurvey:
    """This is a survey that measured only some links, with a model that predicts the others."""

    whole: MeasuredFloor
    measured: Mask
    """This marks the links measured in either direction, with shape (n, n + 1) and the ES last."""
    predictor: "FromHall | Kriging"
    fit: "Fit | None"
    account: str
    """These few sentences describe the fit to the user."""

    def to_spots_db(self, seed: int, spots: Matrix) -> Matrix:
        return self.predictor.to_spots_db(seed, spots)[self.whole.machines]

    def known_links(self) -> int:
        """Count the measured pairs of machines, and the machines measured to an access point."""
        machines = self.whole.machines
        among = np.triu(self.measured[np.ix_(machines, machines)], 1).sum()
        direct = self.measured[np.ix_(machines, np.append(self.whole.wired, ES))].any(axis=1)
        return int(among + direct.sum())

    def completed(self, seed: int) -> Trace:
        """Return the machines' links, in which the unmeasured ones are drawn from this seed."""
        one, other = np.nonzero(np.triu(~self.measured, 1))
        gain = 10 ** (self.predictor.gains_db(seed)[one, other] / 10)
        trace = replace(self.whole.trace, always=self.whole.trace.always.and_also(one, other, gain))
        return trace.through_best(self.whole.machines, self.whole.wired)


def fit_survey(whole: MeasuredFloor, channel: Channel) -> PartialSurvey:
    """Fit a predictor to the measured links. Raises InputError if the survey is too large."""
    floor, trace = whole.floor, whole.trace
    if (machines := len(trace.names)) > MAX_MACHINES:
        raise InputError(f"{machines} machines are over a survey's limit of {MAX_MACHINES}")
    gain_db = _pair_gains_db(trace)
    if (links := int((~np.isnan(gain_db)).sum()) // 2) > MAX_LINKS:
        raise InputError(
            f"{channel.file}: {links} measured links are over a survey's limit of {MAX_LINKS}. "
            "Thin them out, or use channel=measured"
        )
    hall = replace(channel, name=channel.hall)
    measured = ~np.isnan(gain_db[:ES])
    fitted = _fitted(
        gain_db.tobytes(), floor.places.tobytes(), floor.walls, trace.access_points, hall
    )
    return PartialSurvey(whole, measured, *fitted)


def _pair_gains_db(trace: Trace) -> Matrix:
    """Return each pair's gain, averaged over both directions and all rounds.

    It is -inf where nothing ever arrived, and NaN where nothing was measured.
    """
    size = len(trace.names) + 1
    total_db, heard, tried = np.zeros((3, size, size))
    for links in (trace.always, *trace.by_round.values()):
        gain, ends = np.nan_to_num(links.gain), (links.sender, links.receiver)
        np.add.at(tried, ends, ~np.isnan(links.gain))
        np.add.at(heard, ends, gain > 0)
        np.add.at(total_db, ends, 10 * np.log10(np.where(gain > 0, gain, 1)))
    total_db, heard, tried = (each + each.T for each in (total_db, heard, tried))
    return np.where(heard, total_db / np.maximum(heard, 1), np.where(tried, -np.inf, np.nan))


@lru_cache(maxsize=2)  # a study loads the same files for every seed
def _fitted(
    gains: bytes, where: bytes, walls: Walls | None, access_points: int, hall: Channel
) -> tuple["FromHall | Kriging", "Fit | None", str]:
    """Return the best predictor that so many links allow, its fit, and the fit's description."""
    from common.wireless.channel.kriging import Kriging  # `plan` starts without scipy where it can

    places = np.frombuffer(where).reshape(-1, 4)
    position_m = places[:, :3]
    floor = Floor(numbered(len(places) - 1), position_m, storey=places[:, 3], walls=walls)
    matrix_db = np.frombuffer(gains).reshape(len(position_m), -1)
    one, other = np.nonzero(np.triu(~np.isnan(matrix_db), 1))
    gain_db = matrix_db[one, other]
    heard = int(np.isfinite(gain_db).sum())
    if heard < _LEAST_FOR_A_LINE:
        account = f"Too few links to fit anything ({heard} of the {_LEAST_FOR_A_LINE} needed): the "
        account += f"others come from the hall, channel.hall={hall.name}"
        return FromHall(floor, hall), None, f"{account} at {hall.carrier_ghz:g} GHz."

    distance_m = np.linalg.norm(position_m[one] - position_m[other], axis=1)
    by_distance = heard < _LEAST_FOR_KRIGING
    features = np.c_[np.ones(len(one)), np.log10(np.maximum(distance_m, MIN_DISTANCE_M))]
    if floor.has_obstacles:
        behind_db = obstruction_db(places, places, walls, hall.carrier_ghz)
        features = np.c_[features, behind_db[one, other]]
    gain_db = _uncensored(gain_db, features)
    kriging = Kriging(floor, one, other, gain_db, hall, by_distance, access_points)
    fit = kriging.fit
    line = f"path loss exponent {fit.exponent:.2f}, shadowing {fit.shadowing_db:.1f} dB"
    error = f"Cross-validated error {fit.error_db:.1f} dB"
    if by_distance:
        account = f"Too few links to fit the shadowing's range ({heard} of the {_LEAST_FOR_KRIGING}"
        account += f" needed): the others come from distance alone, with {line}. {error}."
    else:
        basis = "distance and walls" if floor.has_obstacles else "distance"
        reach = f"range {fit.range_m:.3g} m" if fit.range_m else "no range found"
        account = (
            f"Fit to {counted(len(one), 'link')}: {line}, {reach}. "
            f"{error}; {fit.distance_error_db:.1f} dB from {basis} alone."
        )
    if (other >= len(floor.names) - access_points).all():
        account += " All were to the ES, so links between machines are less sure than that."
    return kriging, fit, account


def _uncensored(gain_db: Vector, features: Matrix) -> Vector:
    """Replace the -inf of each dead link by an estimate of its gain.

    A dead link lies somewhere below the weakest link heard, and leaving it out would flatter the
    fit. It gets its mean in that range under a line in the features, found by
    expectation-maximisation.
    """
    from scipy.special import erfcx

    dead = np.isinf(gain_db)
    weakest_db = gain_db[~dead].min()
    filled_db, hidden = np.where(dead, weakest_db, gain_db), 0.0
    for _ in range(20 if dead.any() else 0):
        line_db = features @ np.linalg.lstsq(features, filled_db)[0]
        spread_db = max(np.sqrt(np.mean((filled_db - line_db) ** 2) + hidden), 1)
        above = (weakest_db - line_db[dead]) / spread_db
        below = np.sqrt(2 / np.pi) / erfcx(-above.clip(max=20) / np.sqrt(2))
        filled_db[dead] = line_db[dead] - spread_db * below
        hidden = spread_db**2 * np.sum(1 - below * (above + below)) / len(dead)
    return filled_db
