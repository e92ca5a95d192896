"""Advise the user when a test set misleads, a plan leaves nodes out, or a run stops."""

import math
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from common.data.samples import ClassBalance
from common.errors import log
from common.files import Row
from common.settings import Settings, flat
from common.user_code.in_memory import is_in_memory
from common.wireless.plan import ChannelState, ample_airtime_s
from common.wireless.processors import local_work
from common.wording import counted, listed, si
from server.records.folder import RunFolder
from server.round.planning import Round
from server.round.scenario import Scenario
from server.scheduling.schedule import schedule

_ROUNDS_AHEAD = 20
_NO_DEADLINE_S = 1e12
_POOR_PDR = 0.5
# `never_trains_advice` has the other statuses, before the run begins.
_WHY_ABSENT = {
    "not_drawn": "never drawn as a candidate. Raise rounds or network.candidates",
    "not_scheduled": "left out by the scheduler. Raise uplink.deadline_ms or radio.max_power_dbm"
    " (on measured rates, only the deadline helps)",
    "unreachable": "no path to the ES. Add a node between, measure more links, or use "
    "scheduler=optimal with a higher scheduler.max_hops",
    "late": "too late for the uplink. Raise stragglers.guard_ms",
    "lost": "the packets were lost. Raise uplink.fade_margin_db",
    "undelivered": "the update was lost or refused on its way. See links.csv and events.csv",
    "failed": "training failed, or no reply came. See events.csv",
    "data_refused": "the data could not be used. See events.csv",
    "offline": "not connected. Start the node, or raise runtime.start_timeout_s",
    "battery_empty": "the battery ran empty first. Raise battery.capacity_j or battery_j",
}


def warn_of_absences(round_: Round, rounds: int = 1) -> None:
    """Warn if this round's plan admits nobody, and about nodes that can never train."""
    if not round_.plan.participants:
        log.warning(empty_round_advice(round_.scenario, round_.measurement.state, rounds))
    for advice in never_trains_advice(round_.scenario):
        log.warning(advice)


def class_advice(balance: ClassBalance, settings: Settings) -> Iterator[str]:
    """Yield advice on classes that are in the training set or the test set, but not in both."""
    counts = list(zip(balance.names, balance.train, balance.test, strict=True))
    remedy = ""
    if settings.data.name == "tables" or settings.data.target:
        remedy = " Choose other test rows with data.test_machines or data.test_fraction."
    unseen = {name: test for name, train, test in counts if test and not train}
    if unseen:
        yield (
            f"Training never sees the class {listed(unseen)}, which {sum(unseen.values()):,} of "
            f"{counted(sum(balance.test), 'test sample')} have.{remedy}"
        )
    untested = [name for name, train, test in counts if train and not test]
    if untested:
        yield f"No test sample has the class {listed(untested)}, so the scores omit it.{remedy}"


def sufficient_deadline_s(scenario: Scenario, number: int) -> float:
    """Return an uplink deadline at which this round's plan admits every reachable node."""
    measurement, settings = scenario.measure(number), scenario.settings
    state, options = measurement.state, settings.scheduler
    if options.name == "optimal" and options.max_hops != 2 and not options.function:
        airtime_s = ample_airtime_s(state.hop_s(settings.radio), options.max_hops, state.access)
        return airtime_s + measurement.sounding_cost.seconds
    plain = {"battery_weight": 0, "age_weight": 0, "objective": "uplink"}
    name = "paper" if options.name == "optimal" else options.name
    fastest = replace(options, name=name, power="max", **plain)  # type: ignore[arg-type]
    unconstrained = replace(state, slot_s=_NO_DEADLINE_S, window_s=2 * _NO_DEADLINE_S)
    plan, _ = schedule(unconstrained, replace(settings, scheduler=fastest))
    return state.access.uplink_s(plan.airtime_s) + measurement.sounding_cost.seconds


def empty_round_advice(scenario: Scenario, state: ChannelState, rounds: int) -> str:
    """Explain why a round admits nobody, and how to change that.

    A suggested deadline is enough for `rounds` rounds from this one, or for the first 20 of them.
    """
    settings = scenario.settings
    if not len(state):
        return f"No candidate of round {state.round} can train."
    if not scenario.reachable(state).any():
        return f"No candidate of round {state.round} has a path to the ES."
    if not settings.uplink.fixed_s:
        return f"round_deadline_s={settings.round_s:g} leaves no time for the uplink; use auto."
    last = state.round + min(rounds, _ROUNDS_AHEAD) - 1
    unlimited = replace(scenario.processors, max_hz=np.full(len(scenario.names), 1e30))
    instant_cpus = replace(scenario, processors=unlimited)
    needed_s = max(sufficient_deadline_s(instant_cpus, n) for n in range(state.round, last + 1))
    needed_ms = _rounded_up(needed_s * 1e3)
    round_s = settings.round_s + needed_ms / 1e3 - settings.uplink.fixed_s
    also = f" round_deadline_s={round_s:.6g}" if round_s < math.inf else ""
    return (
        f"uplink.deadline_ms={settings.uplink.fixed_s * 1e3:g} admits nobody with updates of "
        f"{si(state.payload_bits, 'bit')}. With uplink.deadline_ms=auto round_deadline_s=auto each "
        f"round takes what it needs. Or, to admit every reachable node up to round {last}, use "
        f"uplink.deadline_ms={needed_ms:g}{also}"
    )


def _rounded_up(value: float) -> float:
    """Round up to three significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return (math.floor(value / unit) + 1) * unit


def never_trains_advice(scenario: Scenario) -> Iterator[str]:
    """Yield advice on the nodes that can take part in no round, whatever the channel."""
    settings, unfit, names = scenario.settings, scenario.unfit(), np.array(scenario.names)
    may_join = [member.name for member in scenario.manifest.members if not member.digest]
    too_few = unfit["too_few_samples"] & ~np.isin(names, [*may_join, *settings.data.test_machines])
    empty = too_few & (scenario.samples == 0)
    single, slow = too_few & ~empty, unfit["cpu_too_slow"]
    if empty.any():
        yield f"{listed(names[empty])} will never take part, having no samples to train on."
    if single.any():
        yield (
            f"{listed(names[single])} will never take part: the model cannot train on one sample. "
            "Give each two, or replace BatchNorm."
        )
    if slow.any():
        others_s = settings.round_s - scenario.usable_s + settings.uplink.fixed_s
        needed_s = _rounded_up(
            others_s + (scenario.cycles / scenario.processors.max_hz)[slow].max()
        )
        faster = "raise cpu.max_hz" if scenario.processors.switched[slow].all() else "a faster cpu"
        key = "train.steps" if settings.train.steps else "train.epochs"
        _, samples, _ = local_work(scenario.samples[slow], settings.train)
        yield (
            f"{listed(names[slow])} will never take part: "
            f"round_deadline_s={settings.round_s:g} is too short to train on up to "
            f"{counted(int(samples.max()) * (settings.train.steps or 1), 'sample')}. "
            f"Use round_deadline_s={needed_s:g}, or {faster}, or lower {key}."
        )


def absence_advice(names: Sequence[str], rows: Iterable[Row]) -> Iterator[str]:
    """Yield advice on the nodes that never delivered an update, given the rows of nodes.csv."""
    statuses = {name: Counter[str]() for name in names}
    for row in rows:
        if row["node"] in statuses and row["status"] != "not_drawn":  # a place may be renamed
            statuses[row["node"]][row["status"]] += 1
    absent = defaultdict[str, list[str]](list)
    for name, seen in statuses.items():
        if "aggregated" not in seen:
            absent[seen.most_common(1)[0][0] if seen else "not_drawn"].append(name)
    for status, why in _WHY_ABSENT.items():
        if status in absent:
            yield f"{listed(absent[status])} never took part: {why}."


def relay_advice(nodes: Iterable[Row], links: Iterable[Row]) -> Iterator[str]:
    """Yield advice on the relays that failed, given the rows of nodes.csv and links.csv."""
    failed = {(row["round"], row["node"]) for row in nodes if row["status"] == "failed"}
    cut_off = defaultdict[str, set[tuple[int, str]]](set)
    for row in links:
        if row["sent"] and (row["round"], row["parent"]) in failed:
            cut_off[row["parent"]].add((row["round"], row["node"]))
    for relay, losses in cut_off.items():
        rounds = counted(len({round_ for round_, _ in losses}), "round")
        children = listed(sorted({child for _, child in losses}))
        yield (
            f"The relay {relay} failed in {rounds}, and cut off {children}. See events.csv; "
            "network.relays names the nodes that may relay."
        )


def warn_of_poor_links(links: Sequence[Row]) -> None:
    """Warn of planned links that delivered under half of their packets in the survey.

    Each row has `node`, `parent` and, if it was measured, `measured_pdr`.
    """
    relays = {row["parent"] for row in links}
    poor = {
        (row["node"] not in relays, row["node"], row["parent"]): row["measured_pdr"]
        for row in links
        if row.get("measured_pdr", 1) < _POOR_PDR
    }
    named = [
        f"{'' if is_leaf else 'the relay '}{node} to {parent} ({pdr:.0%})"
        for (is_leaf, node, parent), pdr in sorted(poor.items())
    ]
    if named:
        log.warning(
            f"Under half the packets arrived in the survey on {counted(len(poor), 'planned link')}"
            f": {listed(named, 30)}. Only a radio with a rate table pays for retries; "
            f"channel.min_pdr={_POOR_PDR} leaves such links out."
        )


def objects_in_memory(settings: Settings) -> list[str]:
    """Return the keys that name Python objects, which are lost when the caller's program ends."""
    return [key for key, value in flat(settings).items() if is_in_memory(str(value))]


def resume_hint(folder: RunFolder) -> str:
    """Return a sentence that says how to resume a stopped run, or '' if it cannot be resumed."""
    if objects_in_memory(folder.settings):
        return ""
    return f" To go on: relayfl resume {shlex.quote(str(folder.path))}"
