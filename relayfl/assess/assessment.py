"""Plan every option on many draws of one floor, and gather the result."""

from collections.abc import Collection
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from common.errors import InputError, log
from common.settings.quantities import Count, Positive, checked
from common.wireless.channel.survey import FromHall
from common.wireless.site import surveyed, understood
from relayfl.assess.assumptions import assumptions
from relayfl.assess.figures import Draws, answer, comparison, option_figures
from relayfl.assess.options import Option, SpotPredictor, play_draw, rounds_per_draw
from relayfl.assess.scouting import Scout, best_spots
from relayfl.assess.sentences import details, headline, sentences
from relayfl.assess.turning import trier_for, turning_points
from relayfl.assess.variants import variants
from relayfl.terminal.advice import empty_round_advice, unfit_advice
from relayfl.terminal.parallel import side_by_side
from server.round.scenario import Scenario

MAX_MACHINES = 300
_PIECES = 10


@checked
class Question:
    """The `assess` key."""

    draws: Annotated[Count, Field(ge=20, le=10_000)]
    """With fewer than 20, the widest interval would not hold nine draws in ten."""
    rounds_per_day: Positive


def assess(
    scenario: Scenario,
    question: Question,
    own: Collection[str] = (),
    workers: int = 1,
    radio: str | None = None,
) -> dict[str, Any]:
    """What `json=true` prints. `own` are the keys that the user gave; `radio` the preset."""
    floor, survey = scenario.site.floor, scenario.site.survey
    if len(floor.names) > MAX_MACHINES:
        raise InputError(f"{len(floor.names)} machines are over assess's limit of {MAX_MACHINES}")
    predictor = _predictor(scenario)
    scout = Scout(scenario)
    options = _options(scenario, predictor, scout)
    play = partial(_play_draws, scenario, list(options.values()), predictor)
    pieces = [partial(play, range(first, question.draws, _PIECES)) for first in range(_PIECES)]
    by_draw = [draw for piece in side_by_side("planning", pieces, workers) for draw in piece]
    draws = {
        name: Draws(outcomes, scenario, question.rounds_per_day)
        for name, outcomes in zip(options, zip(*by_draw, strict=True), strict=True)
    }
    for advice in unfit_advice(scenario):
        log.warning(advice)
    if not any(each.served.any() for each in draws.values()):
        why = empty_round_advice(scenario, scenario.measure(1).state, 1)
        raise InputError(f"no machine is ever served, with relays or without. {why}")
    fit = asdict(survey.fit) if survey and survey.fit else {}
    settings = scenario.settings
    is_made_up = not (settings.network.layout or settings.channel.from_file)
    links = [] if is_made_up else scout.links_to_measure()
    trier = trier_for(scenario, options, predictor, question.rounds_per_day)
    varied = list(variants(scenario, own, radio))
    result = comparison(draws) | asdict(question) | {"made_up": is_made_up}
    result |= turning_points(scenario, answer(draws), varied, trier, workers)
    result |= {
        "rounds_per_draw": rounds_per_draw(scenario),
        "floor": understood(scenario.site, scenario.settings).removeprefix("Understood: "),
        "survey": {"account": survey.account} | fit if survey else None,
        "own_relays": scenario.settings.network.relays is not None,
        "options": {name: option_figures(options[name], draws[name], scenario) for name in options},
        "links_to_measure": [list(map(floor.name, link)) for link in links],
        "assumptions": assumptions(scenario, own, question.rounds_per_day),
    }
    summary = list(sentences(result))
    words = {"headline": headline(result), "summary": summary}
    return {"sentences": [*summary, *details(result)]} | words | result


def _options(
    scenario: Scenario, predictor: SpotPredictor | None, scout: Scout
) -> dict[str, Option]:
    """From the simplest."""
    floor, options = scenario.site.floor, {"one_hop": Option("One hop", ())}
    if predictor:
        alone, beside = best_spots(scenario, predictor)
        if len(scenario.settings.channel.servers) == 1:
            options["moved_es"] = Option("One hop, ES moved", (), alone)
        options["another_access_point"] = Option("Another access point", (), beside, keeps_es=True)
    given = scenario.settings.network.relays
    if given is not None or (given := tuple(floor.names[node] for node in scout.relays())):
        options["few_relays"] = Option("A few relays", given)
    return options | {"relays": Option("Relays", None)}


def _predictor(scenario: Scenario) -> SpotPredictor | None:
    site, settings = scenario.site, scenario.settings
    if site.floor.position_m is None:
        return None
    if site.trace is None:
        return FromHall(site.floor, settings.channel)
    try:  # measured links say nothing of a new place for the ES, but a fit to them does
        return site.survey or surveyed(site, settings).survey
    except InputError as error:
        log.warning("No other place for the ES can be tried: %s.", error)
        return None


def _play_draws(
    scenario: Scenario, options: list[Option], predictor: SpotPredictor | None, draws: range
) -> Any:
    return [play_draw(scenario, options, predictor, draw) for draw in draws]
