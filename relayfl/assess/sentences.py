"""Put the answer in words: a headline, a few lines for the terminal, and details for the page."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from common.wording import counted, listed, si
from relayfl.assess.figures import DAY_S
from relayfl.assess.sensitivity import STEPS_DB
from relayfl.assess.variants import TOPICS

Interval = Mapping[str, float]
Result = Mapping[str, Any]
SHORT_NAMES = {
    "one_hop": "one hop",
    "moved_es": "the moved ES",
    "another_access_point": "another access point",
    "few_relays": "a few relays",
    "relays": "relays",
}
VERDICTS = {
    "relays": "relays pay",
    "unclear": "relays may pay",
    "not_worth_it": "relays do not pay",
}


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 1) + 0:g}"


def days(value: float) -> str:
    return number(value) if value >= 1 else f"{value:.2g}"


def percent(share: float) -> str:
    return f"{round(100 * share, 1 if abs(share) < 0.1 else None) + 0:g}%"


def span(figure: Interval, shown: Callable[[float], str] = number) -> str:
    """Format an interval as '11 to 15', or return '' if both ends read the same."""
    low, high = shown(figure["low"]), shown(figure["high"])
    return "" if low == high else f"{low} to {high}"


def with_range(figure: Interval, shown: Callable[[float], str] = number, unit: str = "") -> str:
    """Format a figure with its interval, as in '12 (11 to 15)'."""
    within = span(figure, shown)
    return shown(figure["value"]) + unit + (f" ({within})" if within else "")


def _less_or_more(saving: Interval) -> str:
    if saving["value"] >= 0:
        return with_range(saving, percent, " less")
    negated = {"value": -saving["value"], "low": -saving["high"], "high": -saving["low"]}
    return with_range(negated, percent, " more")


def _place(option: Result) -> str:
    x_m, y_m, _ = option["es_m"] or option["access_point_m"]
    storey = "" if option["storey"] is None else f" on storey {option['storey']:g}"
    return f"x = {x_m:g} m, y = {y_m:g} m{storey}"


def _advice(result: Result) -> str:
    name, verdict = result["recommendation"], result["verdict"]
    option = result["options"][name]
    if result["made_up"]:
        return (
            "This floor is made up: give yours with network.layout. "
            f"On this one, {VERDICTS[verdict]} against one hop."
        )
    if name == "one_hop":
        if verdict == "unclear":
            return "Start with one hop: it is too close to call whether relays pay."
        return "Keep one hop: relays are not worth it here."
    if name == "moved_es":
        return f"Move the ES to {_place(option)}; if it must stay, {VERDICTS[verdict]}."
    if name == "another_access_point":
        return f"Add an access point at {_place(option)}; without it, {VERDICTS[verdict]}."
    who = listed(option["relays"]) if name == "few_relays" else "every machine"
    if verdict == "relays":
        return f"Relays are worth it here: let {who} relay."
    return f"Let {who} relay, though the gain is not sure."


def headline(result: Result) -> list[str]:
    """Return the headline's sentences, which say what to do and whether that can be relied on."""
    parts = [_advice(result)]
    life = result["options"][result["recommendation"]]["battery_days"]
    if life and life["value"] < 1:
        hours = number(24 * life["value"])
        parts.insert(0, f"First find more power: a battery would last only {hours} hours.")
    if result["made_up"]:
        return parts
    if result["turns_on"]:
        parts.append(f"This turns on {TOPICS[result['turns_on'][0]]}: find that out first.")
    elif result["is_close"]:
        parts.append("It is a close call, which more measured links would settle.")
    elif result["variants"]:
        parts.append("This holds under each assumption that was varied.")
    return parts


def sentences(result: Result) -> Iterator[str]:
    """Yield the terminal's summary. Its sentences have no ranges, and each can stand alone."""
    options = result["options"]
    yield " ".join(headline(result))
    shown = [name for name in options if name in ("one_hop", "relays") or not result["made_up"]]
    counts = {SHORT_NAMES[name]: options[name]["served"]["value"] for name in shown}
    served = (f"{number(count)} with {option}" for option, count in counts.items())
    machines = counted(len(options["one_hop"]["machines"]), "machine")
    yield f"Of {machines}, a round serves {listed(served)}."
    yield _margins(result)
    if result["made_up"]:
        return
    if others := result["turns_on"][1:]:
        yield f"It also turns on {listed(TOPICS[topic] for topic in others)}."
    if left_out := options[result["recommendation"]]["left_out"]:
        yield f"Even so, most rounds would go without {listed(left_out)}."
    if links := result["links_to_measure"]:
        named = listed((f"{one} to {other}" for one, other in links), len(links))
        yield f"To narrow the answer, measure {named}."


def _is_on_rates(result: Result) -> bool:
    """Return whether the links were measured rates, which alone have no margin in decibels."""
    return result["margin_db"] is None


def _margins(result: Result) -> str:
    """Say by how much all links could change before the answer does."""
    if _is_on_rates(result):
        return "This is for the rates as measured, and leaves out the model's way to the machines."
    margins = [f"{db} dB {way}" for way, db in result["margin_db"].items() if db is not None]
    if margins:
        return f"The answer would turn if all links were about {' or '.join(margins)}."
    return f"The answer stays if all links are up to {STEPS_DB[-1]} dB weaker or stronger."


def devices(option: Result) -> str:
    """Say what must be bought or set up for an option."""
    if option["new_access_points"]:
        return "1 access point, wired"
    return counted(option["relay_count"], "relay") if option["relay_count"] else "none"


def details(result: Result) -> Iterator[str]:
    """Yield the further sentences that only the page and the JSON have."""
    options, draws = result["options"], result["draws"]
    one_hop, relays = options["one_hop"], options["relays"]
    won = round(result["relays_against"]["one_hop"]["share_of_draws_won"] * draws)
    yield f"With the ES where it is, relays beat one hop on {won} of {draws} draws of this floor."
    if relays["served"]["high"]:
        yield (
            f"For each update that arrives, they take {_less_or_more(result['saving']['total'])} "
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
            f"{with_range(one_hop['battery_days'], days, ' days')} with one hop, and "
            f"{with_range(relays['battery_days'], days)} with relays.{hint}"
        )
    for option in options.values():
        duration_s = option["duration_s"]["value"]
        if duration_s * result["rounds_per_day"] > DAY_S:
            yield (
                f"{option['title']}: a round takes {si(duration_s, 's')}, so that many do not fit "
                "in a day."
            )
    if "another_access_point" not in options:
        needs = "signal strengths, not rates" if _is_on_rates(result) else "network.layout"
        yield f"No other place for an access point was tried: that needs {needs}."
