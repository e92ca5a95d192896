"""What to change when a plan admits nobody, or leans on poor links."""

import math
from collections.abc import Iterable
from dataclasses import replace

from common.files import Row
from common.settings import changed
from common.wireless.plan import ChannelState, reachable
from common.wording import counted, listed
from relayfl.units import si
from server.scenario import Scenario
from server.scheduling.schedule import schedule

_ROUNDS_AHEAD = 20
_AGES_S = 1e12
_POOR_PDR = 0.5


def sufficient_deadline_s(scenario: Scenario, number: int) -> float:
    """An uplink deadline within which this round's scheduler serves everyone it can reach."""
    state, settings = scenario.measure(number).state, scenario.settings
    name = "paper" if settings.scheduler.name == "optimal" else settings.scheduler.name
    fastest = replace(settings.scheduler, name=name, power="max", battery_weight=0, age_weight=0)
    unhurried = replace(state, slot_s=_AGES_S, window_s=2 * _AGES_S)
    plan, _ = schedule(unhurried, replace(settings, scheduler=fastest))
    return float(plan.airtime_s.sum()) + len(state) * scenario.pilot_s


def empty_round_advice(scenario: Scenario, state: ChannelState, rounds: int) -> str:
    """Advice that holds for `rounds` rounds from the empty one, or the first few of them."""
    settings = scenario.settings
    if not len(state):
        return (
            f"No node can finish training within round_deadline_s={settings.round_deadline_s:g} "
            "beside the uplink, the downlink and the guard time. Raise it, or cpu.max_hz."
        )
    if not reachable(state.gain).any():
        return f"No candidate of round {state.round} has a path to the ES."
    last = state.round + min(rounds, _ROUNDS_AHEAD) - 1
    patient = replace(scenario, settings=changed(settings, {"cpu.max_hz": 1e30}))
    needed_s = max(sufficient_deadline_s(patient, n) for n in range(state.round, last + 1))
    unit_ms = 10.0 ** (math.floor(math.log10(needed_s * 1e3)) - 2)
    needed_ms = (math.floor(needed_s * 1e3 / unit_ms) + 1) * unit_ms
    round_s = settings.round_deadline_s + (needed_ms - settings.uplink.deadline_ms) / 1e3
    return (
        f"uplink.deadline_ms={settings.uplink.deadline_ms:g} admits nobody with updates of "
        f"{si(state.payload_bits, 'bit')}. To admit every reachable node up to round {last}, use "
        f"uplink.deadline_ms={needed_ms:g} round_deadline_s={round_s:.6g}"
    )


def poor_links_advice(links: Iterable[Row]) -> str | None:
    """`links` are planned ones, with `node`, `parent` and perhaps `measured_pdr`."""
    rows = list(links)
    relays = {row["parent"] for row in rows}
    poor = {
        (row["node"] not in relays, row["node"], row["parent"]): row["measured_pdr"]
        for row in rows
        if row.get("measured_pdr", 1) < _POOR_PDR
    }
    if not poor:
        return None
    named = (
        f"{'' if plain else 'the relay '}{node} to {parent} ({pdr:.0%})"
        for (plain, node, parent), pdr in sorted(poor.items())
    )
    return (
        f"Under half the packets arrived in the survey on {counted(len(poor), 'planned link')}: "
        f"{listed(named, 30)}. The plan counts on all of them; "
        f"channel.min_pdr={_POOR_PDR} leaves such links out."
    )
