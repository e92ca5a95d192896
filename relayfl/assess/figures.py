"""Turn the outcomes of the draws into figures with intervals, and into a verdict."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from common.arrays import Indices, Mask, Vector
from common.files import Row
from relayfl.assess.options import DrawMeans, Option
from server.round.scenario import Scenario

DAY_S = 86_400
MIN_SAVING, MIN_LIFE_GAIN, CLEAR_MAJORITY = 0.1, 0.25, 2 / 3
RULE = (
    "One option beats another on a draw if it reaches more machines; or as many, with "
    f"{MIN_SAVING:.0%} less energy for each update or {MIN_LIFE_GAIN:.0%} more battery life. A "
    "machine is reached if at least half its updates arrive. Relays are worth it if they beat one "
    "hop on two draws in three, and are not if they do on at most one in three. The "
    "recommendation is the first option, from the left, that reaches as many machines as any other "
    "on at least half the draws, and that relays do not beat on two in three."
)
_USUAL_SHARE = 1 / 3


def interval(values: Vector) -> dict[str, float]:
    """Return the median, and the range that would hold nine in ten further draws."""
    ordered, outside = np.sort(values).tolist(), max(1, (len(values) + 1) // 20)
    return {
        "value": float(np.median(values)),
        "low": ordered[outside - 1],
        "high": ordered[-outside],
    }


class Draws:
    """These are one option's outcomes. Each array has an entry, or a row, for each draw.

    `drain` is the fraction of each machine's battery that one day uses.
    """

    def __init__(
        self, outcomes: Sequence[DrawMeans], scenario: Scenario, rounds_per_day: float
    ) -> None:
        self.each = each = DrawMeans._make(map(np.array, zip(*outcomes, strict=True)))
        self.served = each.served.sum(axis=1)
        self.reached = ((each.served > 0) & (2 * each.served >= each.drawn)).sum(axis=1)
        total_j = each.radio_j + each.compute_j + each.idle_j
        self.energy_j: Row = {"total": total_j, "radio": each.radio_j, "uplink": each.uplink_j}
        resting_j = (scenario.settings.radio.sleep_w + scenario.processors.idle_w) * DAY_S
        self.daily_j = rounds_per_day * each.awake_j + resting_j
        self.drain = self.daily_j / scenario.capacity_j
        self.worst_drain = self.drain.max(axis=1)

    def saving(self, other: "Draws", kind: str = "total") -> Vector:
        """Return the fraction of the other option's energy per delivered update that is saved."""
        own_j = self.energy_j[kind] * other.served
        others_j = other.energy_j[kind] * self.served
        ratio = np.divide(own_j, others_j, out=np.ones(len(own_j)), where=others_j > 0)
        return np.where((other.served == 0) & (self.served > 0), 1, 1 - ratio)

    def beats(self, other: "Draws") -> Mask:
        """Return, for each draw, whether this option beats the other by `RULE`."""
        longer_life = other.worst_drain > (1 + MIN_LIFE_GAIN) * self.worst_drain
        is_cheaper = (self.saving(other) >= MIN_SAVING) | longer_life
        return (self.reached > other.reached) | ((self.reached == other.reached) & is_cheaper)


def by_option(
    names: Iterable[str], by_draw: list[list[DrawMeans]], scenario: Scenario, rounds_per_day: float
) -> dict[str, Draws]:
    """Regroup the outcomes of `play_draw`, which come by draw, by the name of their option."""
    outcomes = zip(names, zip(*by_draw, strict=True), strict=True)
    return {name: Draws(each, scenario, rounds_per_day) for name, each in outcomes}


def option_figures(option: Option, draws: Draws, scenario: Scenario) -> dict[str, Any]:
    """Return one option's entry in the assessment's JSON."""
    each, names, drains = draws.each, scenario.names, draws.worst_drain.all()
    worst = (draws.drain if drains else draws.daily_j).argmax(axis=1)
    worst_daily_j = draws.daily_j[np.arange(len(worst)), worst]

    def share_of_a_day(power_w: Vector | float) -> float | None:
        return float(np.median(power_w * DAY_S / worst_daily_j)) if drains else None

    columns = {"served": draws.served, "total_j": draws.energy_j["total"]}
    columns |= {k: getattr(each, k) for k in ("duration_s", "radio_j", "compute_j", "idle_j")}
    shares = dict(zip(names, each.served.T, strict=True))
    drawn = dict(zip(names, each.drawn.sum(axis=0), strict=True))
    spot, links = None if option.spot is None else option.spot.tolist(), _usual_links(each.parent)
    relay_count = len(names if option.relays is None else option.relays)
    return {
        "title": option.title,
        "relays": None if option.relays is None else list(option.relays),
        "es_m": None if spot is None or option.keeps_es else spot[:3],
        "access_point_m": spot[:3] if spot and option.keeps_es else None,
        "storey": spot[3] if spot and scenario.site.floor.storey is not None else None,
        "new_access_points": int(option.keeps_es),
        "relay_count": relay_count,
        "usual_links": [[names[one], names[other]] for one, other in links],
        "left_out": [name for name, share in shares.items() if 2 * share.sum() < drawn[name]],
        **{name: interval(values) for name, values in columns.items()},
        "battery_days": interval(1 / draws.worst_drain) if drains else None,
        "sleep_share": share_of_a_day(scenario.settings.radio.sleep_w),
        "idle_share": share_of_a_day(scenario.processors.idle_w[worst]),
        "worst_machine": names[np.bincount(worst).argmax()],
        "never_served": [name for name, share in shares.items() if not share.any()],
        "machines": {n: interval(s) | {"value": float(s.mean())} for n, s in shares.items()},
    }


def _usual_links(parent: Indices) -> list[tuple[int, int]]:
    """Pair each machine that often sends through a relay with its most frequent relay."""
    links = []
    for node, own in enumerate(parent.T):
        if np.mean(own >= 0) >= _USUAL_SHARE:
            links.append((node, int(np.bincount(own[own >= 0]).argmax())))
    return links


class Answer(NamedTuple):
    recommendation: str
    """This is the name of the recommended option."""
    verdict: str
    """This says whether relays beat one hop, with the ES where it is now."""


def answer(draws: Mapping[str, Draws]) -> Answer:
    """Apply `RULE` to the options, which must be ordered from the simplest to relays everywhere."""
    relays = draws["relays"]
    share = float(relays.beats(draws["one_hop"]).mean())
    verdict = "not_worth_it" if 1 - share >= CLEAR_MAJORITY else "unclear"
    if share >= CLEAR_MAJORITY:
        verdict = "relays"

    def serves_the_floor(own: Draws) -> bool:
        is_outreached = any(np.mean(other.reached > own.reached) > 0.5 for other in draws.values())
        return not is_outreached and relays.beats(own).mean() < CLEAR_MAJORITY

    fitting = (name for name, own in draws.items() if serves_the_floor(own))
    widest = max(draws, key=lambda name: draws[name].reached.mean())
    return Answer(next(fitting, widest), verdict)


def comparison(draws: Mapping[str, Draws]) -> dict[str, Any]:
    """Return the answer, and the figures of relays against each other option."""
    relays, one_hop = draws["relays"], draws["one_hop"]
    others = {name: own for name, own in draws.items() if name != "relays"}
    return {
        **answer(draws)._asdict(),
        "saving": {kind: interval(relays.saving(one_hop, kind)) for kind in relays.energy_j},
        "relays_against": {
            name: {
                "share_of_draws_won": float(relays.beats(own).mean()),
                "more_served": interval(relays.served - own.served),
                "saving": interval(relays.saving(own)),
            }
            for name, own in others.items()
        },
    }
