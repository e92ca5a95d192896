"""The verdict in plain words."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from common.wording import counted, listed, si
from relayfl.assess.figures import CLEAR, DAY_S

Interval = Mapping[str, float]
_HEADLINES = {
    "relays": "Relays are worth it here.",
    "not_worth_it": "Relays are not worth it here.",
    "unclear": "It is too close to call whether relays pay here.",
}


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 1) + 0:g}"


def days(value: float) -> str:
    return number(value) if value >= 1 else f"{value:.2g}"


def percent(share: float) -> str:
    return f"{round(100 * share, 1 if abs(share) < 0.1 else None) + 0:g}%"


def span(figure: Interval, shown: Callable[[float], str] = number) -> str:
    """'11 to 15', or nothing where the draws agree."""
    low, high = shown(figure["low"]), shown(figure["high"])
    return "" if low == high else f"{low} to {high}"


def ranged(figure: Interval, shown: Callable[[float], str] = number, unit: str = "") -> str:
    within = span(figure, shown)
    return shown(figure["value"]) + unit + (f" ({within})" if within else "")


def _less_or_more(saving: Interval) -> str:
    if saving["value"] >= 0:
        return ranged(saving, percent, " less")
    turned = {"value": -saving["value"], "low": -saving["high"], "high": -saving["low"]}
    return ranged(turned, percent, " more")


def sentences(result: Mapping[str, Any]) -> Iterator[str]:
    options, against = result["options"], result["relays_against"]
    one_hop, relays = options["one_hop"], options["relays"]
    won = against["one_hop"]["share_of_draws_won"]
    yield (
        f"{_HEADLINES[result['verdict']]} They beat one hop on {round(won * result['draws'])} of "
        f"{result['draws']} draws of this floor."
    )
    yield (
        f"Of {counted(len(one_hop['machines']), 'machine')}, one hop serves "
        f"{ranged(one_hop['served'])} in a round, and relays serve {ranged(relays['served'])}."
    )
    if never := [name for name in one_hop["never_served"] if name not in relays["never_served"]]:
        yield f"Only relays ever serve {listed(never)}."
    if relays["never_served"]:
        yield f"Even relays never serve {listed(relays['never_served'])}."
    if relays["served"]["high"]:
        yield (
            f"For each update that arrives, relays take {_less_or_more(result['saving']['total'])} "
            f"energy in all, and {_less_or_more(result['saving']['radio'])} for the radio."
        )
    if one_hop["battery_days"] and relays["battery_days"]:
        pace = result["rounds_per_day"]
        hint = ""
        if relays["idle_share"] > 0.5:
            hint = " The idle processor takes most of it; check cpu.idle_w."
        elif relays["sleep_share"] > 0.5:
            hint = " Sleep takes most of it; check radio.sleep_w."
        yield (
            f"At {pace:g} {'round' if pace == 1 else 'rounds'} a day, the worst battery lasts "
            f"{ranged(one_hop['battery_days'], days, ' days')} with one hop, and "
            f"{ranged(relays['battery_days'], days)} with relays.{hint}"
        )
    for option in options.values():
        if (duration_s := option["duration_s"]["value"]) * result["rounds_per_day"] > DAY_S:
            yield (
                f"{option['title']}: a round takes {si(duration_s, 's')}, so that many do not fit "
                "in a day."
            )
    yield from _alternatives(result)


def _alternatives(result: Mapping[str, Any]) -> Iterator[str]:
    options, against = result["options"], result["relays_against"]
    if moved := options.get("moved_es"):
        place = "Moving the ES to x = {:g} m, y = {:g} m".format(*moved["es_m"])
        won = against["moved_es"]["share_of_draws_won"]
        if result["verdict"] == "not_worth_it":
            ending = ""
        elif won >= CLEAR:
            ending = ", and relays still do better"
        elif 1 - won >= CLEAR:
            ending = ", and then relays are not needed"
        else:
            ending = ", which may do as well as relays"
        yield f"{place} serves {ranged(moved['served'])} with one hop{ending}."
    else:
        yield "Moving the ES was not tried: that needs every position, from network.layout."
    few = options.get("few_relays")
    if few and (result["verdict"] != "not_worth_it" or result["own_relays"]):
        names = listed(few["relays"]) or "no machine"
        lead = f"Equip {names} first: with no other relay"
        if result["own_relays"]:
            lead = f"With {names} as relays"
        yield (
            f"{lead}, {ranged(few['served'])} are served; letting all relay would take "
            f"{_less_or_more(against['few_relays']['saving'])} energy for each update."
        )
    if links := result["links_to_measure"]:
        named = listed((f"{one} to {other}" for one, other in links), len(links))
        yield f"To narrow the answer, measure {named}."


seconds, joules = partial(si, unit="s"), partial(si, unit="J")
