"""Plan every option on many draws of one floor, and gather the result."""

from collections.abc import Collection
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from common.errors import InputError, log
from common.settings.quantities import Count, Positive, checked
from common.wireless.channel.survey import FromHall
from common.wireless.site import describe_site, with_survey_fit
from relayfl.assess.assumptions import assumptions
from relayfl.assess.candidates import CandidateSearch, best_spots
from relayfl.assess.figures import answer, by_option, comparison, option_figures
from relayfl.assess.options import DrawMeans, Option, SpotPredictor, play_draw, rounds_per_draw
from relayfl.assess.sensitivity import quick_answer, sensitivity
from relayfl.assess.sentences import details, headline, sentences
from relayfl.assess.variants import variants
from relayfl.terminal.advice import empty_round_advice, never_trains_advice
from relayfl.terminal.parallel import run_in_parallel
from server.round.scenario import Scenario

MAX_MACHINES = 300
_CHUNKS = 10


@checked
class Question:
    """These are the settings under the `assess` key."""

    draws: Annotated[Count, Field(ge=20, le=10_000)]
    """At least 20 draws are needed for the widest interval to hold nine draws in ten."""
    rounds_per_day: Positive


def assess(
    scenario: Scenario,
    question: Question,
    own: Collection[str] = (),
    workers: int = 1,
    radio: str | None = None,
) -> dict[str, Any]:
    """Compare the options on this floor, and return what `json=true` prints.

    `own` holds the keys that the user gave, and `radio` is the name of the radio's preset.
    """
    floor, survey = scenario.site.floor, scenario.site.survey
    if len(floor.names) > MAX_MACHINES:
        raise InputError(f"{len(floor.names)} machines are over assess's limit of {MAX_MACHINES}")
    predictor = _predictor(scenario)
    search = CandidateSearch(scenario)
    options = _options(scenario, predictor, search)
    play = partial(_play_draws, scenario, list(options.values()), predictor)
    chunks = [partial(play, range(first, question.draws, _CHUNKS)) for first in range(_CHUNKS)]
    by_draw = [draw for chunk in run_in_parallel("planning", chunks, workers) for draw in chunk]
    draws = by_option(options, by_draw, scenario, question.rounds_per_day)
    for advice in never_trains_advice(scenario):
        log.warning(advice)
    if not any(each.served.any() for each in draws.values()):
        why = empty_round_advice(scenario, scenario.measure(1).state, 1)
        raise InputError(f"no machine is ever served, with relays or without. {why}")
    fit = asdict(survey.fit) if survey and survey.fit else {}
    settings = scenario.settings
    is_random_floor = not (settings.network.layout or settings.channel.from_file)
    links = [] if is_random_floor else search.links_to_measure()
    quick = partial(quick_answer, options, predictor, question.rounds_per_day)
    varied = list(variants(scenario, own, radio))
    result = comparison(draws) | asdict(question) | {"made_up": is_random_floor}
    result |= sensitivity(scenario, answer(draws), varied, quick, workers)
    result |= {
        "rounds_per_draw": rounds_per_draw(scenario),
        "floor": describe_site(scenario.site, scenario.settings).removeprefix("Understood: "),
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
    scenario: Scenario, predictor: SpotPredictor | None, search: CandidateSearch
) -> dict[str, Option]:
    """Return the options to compare by name, from the simplest to relays everywhere."""
    floor, options = scenario.site.floor, {"one_hop": Option("One hop", ())}
    if predictor:
        alone, beside = best_spots(scenario, predictor)
        if len(scenario.settings.channel.servers) == 1:
            options["moved_es"] = Option("One hop, ES moved", (), alone)
        options["another_access_point"] = Option("Another access point", (), beside, keeps_es=True)
    given = scenario.settings.network.relays
    if given is not None:
        options["few_relays"] = Option("A few relays", given)
    elif chosen := search.relays():
        options["few_relays"] = Option("A few relays", tuple(floor.names[node] for node in chosen))
    return options | {"relays": Option("Relays", None)}


def _predictor(scenario: Scenario) -> SpotPredictor | None:
    """Return what predicts the gains to a new place for an access point, or None if nothing can."""
    site, settings = scenario.site, scenario.settings
    if site.floor.position_m is None or site.has_rates:
        return None
    if site.trace is None:
        return FromHall(site.floor, settings.channel)
    try:  # measured links say nothing of a new place for the ES, but a fit to them does
        return site.survey or with_survey_fit(site, settings).survey
    except InputError as error:
        log.warning("No other place for the ES can be tried: %s.", error)
        return None


def _play_draws(
    scenario: Scenario, options: list[Option], predictor: SpotPredictor | None, draws: range
) -> list[list[DrawMeans]]:
    return [play_draw(scenario, options, predictor, draw) for draw in draws]
