"""What the answer turns on: each assumption, and a change of all links by some decibels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from common.wireless.channel.survey import FromHall
from relayfl.assess.figures import Answer, Draws, answer
from relayfl.assess.options import DrawMeans, Option, SpotPredictor, play_draw
from relayfl.assess.variants import TOPICS, Variant, with_offset
from relayfl.terminal.parallel import side_by_side
from server.round.scenario import Scenario

STEPS_DB = (3, 6, 10, 20, 30)
_MACHINES_IN_ALL, _DRAWS = 400, (10, 24)
_UNANIMOUS = 6
"""So many draws are enough, if each alone gives the same answer."""
_GAP = 0.03  # of `optimal`; the verdict asks for a saving of 10%


@dataclass(frozen=True)
class Trier:
    """Gives the answer from fewer draws of one round, and without the option of a few relays."""

    options: Mapping[str, Option]
    predictor: SpotPredictor | None
    draws: int
    rounds_per_day: float

    def __call__(self, scenario: Scenario) -> Answer:
        site, settings = scenario.site, scenario.settings
        predictor = site.survey or self.predictor
        if site.trace is None:
            predictor = FromHall(site.floor, settings.channel)
        scheduler = replace(settings.scheduler, gap=max(settings.scheduler.gap, _GAP))
        scenario = scenario.with_settings(replace(settings, scheduler=scheduler))
        options, by_draw = list(self.options.values()), list[list[DrawMeans]]()
        for draw in range(self.draws):
            by_draw.append(play_draw(scenario, options, predictor, draw, most_rounds=1))
            if len(by_draw) == _UNANIMOUS:
                answers = {self._answer(scenario, [each]) for each in by_draw}
                if len(answers) == 1:
                    break
        return self._answer(scenario, by_draw)

    def _answer(self, scenario: Scenario, by_draw: list[list[DrawMeans]]) -> Answer:
        by_option = zip(self.options, zip(*by_draw, strict=True), strict=True)
        return answer({name: Draws(own, scenario, self.rounds_per_day) for name, own in by_option})


def trier_for(
    scenario: Scenario,
    options: Mapping[str, Option],
    predictor: SpotPredictor | None,
    rounds_per_day: float,
) -> Trier:
    draws = int(np.clip(_MACHINES_IN_ALL // len(scenario.names), *_DRAWS))
    kept = {name: option for name, option in options.items() if name != "few_relays"}
    return Trier(kept, predictor, draws, rounds_per_day)


def turning_points(
    scenario: Scenario, given: Answer, variants: Sequence[Variant], trier: Trier, workers: int
) -> dict[str, Any]:
    """Fewer draws alone may change the answer, so a variant must also differ from that one."""
    offsets = sorted({0, *(variant.offset_db for variant in variants)})
    others = [variant.scenario for variant in variants if variant.scenario]
    scenarios = [*(with_offset(scenario, offset) for offset in offsets), *others]
    found = side_by_side("varying", [partial(trier, each) for each in scenarios], workers)
    by_offset, rest = dict(zip(offsets, found, strict=False)), iter(found[len(offsets) :])
    if given.recommendation == "few_relays":
        given = given._replace(recommendation="relays")
    same = {given, by_offset[0]}

    rows: list[dict[str, Any]] = []
    for variant in variants:
        own = next(rest) if variant.scenario else by_offset[variant.offset_db]
        row = {"topic": variant.topic, "change": variant.change, "turns": own not in same}
        rows.append(row | (own if own not in same else given)._asdict())
    turning = [row for row in rows if row["turns"]]
    turning.sort(
        key=lambda row: (
            row["recommendation"] == given.recommendation,
            list(TOPICS).index(row["topic"]),
        )
    )
    searches = [partial(_margin_db, scenario, trier, same, by_offset, sign) for sign in (-1, 1)]
    weaker_db, stronger_db = side_by_side("margins", searches, workers)
    return {
        "variants": rows,
        "variant_draws": trier.draws,
        "is_close": len(same) > 1 or given.verdict == "unclear",
        "turns_on": list(dict.fromkeys(row["topic"] for row in turning)),
        "margin_db": {"weaker": weaker_db, "stronger": stronger_db},
    }


def _margin_db(
    scenario: Scenario, trier: Trier, same: set[Answer], known: Mapping[int, Answer], sign: int
) -> int | None:
    """The least change in this direction that was seen to turn the answer."""

    def turns(size_db: int) -> bool:
        offset_db = sign * size_db
        return (known.get(offset_db) or trier(with_offset(scenario, offset_db))) not in same

    for holds_db, size_db in zip((0, *STEPS_DB), STEPS_DB, strict=False):
        if turns(size_db):
            middle_db = (holds_db + size_db + 1) // 2
            return middle_db if turns(middle_db) else size_db
    return None
