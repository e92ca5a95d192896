"""Find out whether the answer changes with each assumption, or with the strength of all links."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from common.wireless.channel.survey import FromHall
from relayfl.assess.figures import Answer, answer, by_option
from relayfl.assess.options import Option, SpotPredictor, play_draw
from relayfl.assess.variants import TOPICS, Variant, with_offset
from relayfl.terminal.parallel import run_in_parallel
from server.round.scenario import Scenario

Assessor = Callable[[Scenario], Answer]
STEPS_DB = (3, 6, 10, 20, 30)
_TOTAL_MACHINES, _DRAWS = 400, (10, 24)
_UNANIMOUS_DRAWS = 6
"""A quick assessment stops after this many draws if each of them alone gives the same answer."""
_GAP = 0.03  # of `optimal`; the verdict asks for a saving of 10%


def quick_answer(
    options: Mapping[str, Option],
    predictor: SpotPredictor | None,
    per_day: float,
    scenario: Scenario,
) -> Answer:
    """Answer from a few draws of one round each, with `per_day` rounds a day.

    The option of a few relays is left out.
    """
    options = {name: option for name, option in options.items() if name != "few_relays"}
    site, settings = scenario.site, scenario.settings
    predictor = site.survey or predictor
    if site.trace is None:
        predictor = FromHall(site.floor, settings.channel)
    scheduler = replace(settings.scheduler, gap=max(settings.scheduler.gap, _GAP))
    scenario = scenario.with_settings(replace(settings, scheduler=scheduler))
    by_draw = []
    for draw in range(_quick_draws(scenario)):
        by_draw.append(play_draw(scenario, list(options.values()), predictor, draw, max_rounds=1))
        if len(by_draw) == _UNANIMOUS_DRAWS:
            answers = {answer(by_option(options, [each], scenario, per_day)) for each in by_draw}
            if len(answers) == 1:
                break
    return answer(by_option(options, by_draw, scenario, per_day))


def _quick_draws(scenario: Scenario) -> int:
    return int(np.clip(_TOTAL_MACHINES // len(scenario.names), *_DRAWS))


def sensitivity(
    scenario: Scenario, full: Answer, variants: list[Variant], quick: Assessor, workers: int
) -> dict[str, Any]:
    """Assess each variant quickly, and report which ones change the `full` assessment's answer.

    Having fewer draws can change the answer by itself. So a variant counts only if it also differs
    from a quick assessment of the unchanged scenario.
    """
    scenarios = [scenario, *(variant.scenario for variant in variants)]
    tasks = [partial(quick, each) for each in scenarios]
    baseline, *answers = run_in_parallel("varying", tasks, workers)
    if full.recommendation == "few_relays":
        full = full._replace(recommendation="relays")
    same = {full, baseline}

    rows: list[dict[str, Any]] = []
    by_offset = {}
    for variant, found in zip(variants, answers, strict=True):
        row = {"topic": variant.topic, "change": variant.change, "turns": found not in same}
        rows.append(row | (full if found in same else found)._asdict())
        if variant.scenario.site.offset_db:  # the search for the margins need not repeat these
            by_offset[variant.scenario.site.offset_db] = found
    decisive = [row for row in rows if row["turns"]]
    decisive.sort(
        key=lambda row: (
            row["recommendation"] == full.recommendation,
            list(TOPICS).index(row["topic"]),
        )
    )

    def changes_answer(offset_db: int) -> bool:
        return (by_offset.get(offset_db) or quick(with_offset(scenario, offset_db))) not in same

    margin_db = None
    if not scenario.site.has_rates:  # what a decibel does to a measured rate is not known
        searches = [partial(_margin_db, changes_answer, sign) for sign in (-1, 1)]
        weaker_db, stronger_db = run_in_parallel("margins", searches, workers)
        margin_db = {"weaker": weaker_db, "stronger": stronger_db}
    return {
        "variants": rows,
        "variant_draws": _quick_draws(scenario),
        "is_close": len(same) > 1 or full.verdict == "unclear",
        "turns_on": list(dict.fromkeys(row["topic"] for row in decisive)),
        "margin_db": margin_db,
    }


def _margin_db(changes_answer: Callable[[int], bool], sign: int) -> int | None:
    """Return the smallest change of all gains, of this sign, that was seen to change the answer."""
    for holds_db, size_db in zip((0, *STEPS_DB), STEPS_DB, strict=False):
        if changes_answer(sign * size_db):
            middle_db = (holds_db + size_db + 1) // 2
            return middle_db if changes_answer(sign * middle_db) else size_db
    return None
