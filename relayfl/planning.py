"""One round's schedule without training: `relayfl plan` and `relayfl.plan`."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Matrix
from common.errors import InputError
from common.files import Row
from common.learning.data.sources import recorded_names
from common.settings import MAX_CANDIDATES, Channel, Settings, changed
from common.wireless.floor import ES, Floor, numbered
from common.wireless.floor.readings import MIN_GAIN_DB
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.plan import depths
from common.wireless.site import Site, load_site
from common.wireless.sounding import sound
from common.wording import counted
from relayfl.config.compose import compose_settings
from relayfl.terminal.advice import empty_round_advice, poor_links_advice, unfit_advice
from relayfl.terminal.console import print_table
from relayfl.units import at_most, si
from server.round.overhead import overhead
from server.round.scenario import Scenario, load_scenario
from server.scheduling.schedule import load_scheduler, schedule

log = logging.getLogger(__name__)


def plan(gain_db: ArrayLike, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Schedule one round, and return what `relayfl plan json=true` prints.

    `gain_db[i, j]` is the gain from node i to node j, and the last column is the ES, so the
    shape is (n, n + 1); a last row for the ES is allowed. -inf means no link, unless the other
    direction has one. `overrides` are as on the command line, such as ["scheduler=optimal"].
    """
    changes = {
        "channel.name": "measured",
        "channel.file": "an array",
        "channel.hall": Channel().hall,
    }
    return plan_report(load_scenario(changed(_composed(overrides), changes), _site_of(gain_db)))


def gains(overrides: Sequence[str] = ()) -> Matrix:
    """The true gains in dB among all the floor's nodes in round `round`, as `plan` takes them."""
    settings = _composed(overrides)
    site = load_site(settings, recorded_names(settings))
    if (count := len(site.floor.names)) > MAX_CANDIDATES:
        raise InputError(f"the gains of {count} nodes are over the limit of {MAX_CANDIDATES}")
    with np.errstate(divide="ignore"):
        return 10 * np.log10(sound(site, np.arange(count), settings.round, settings).true_gain)


def _composed(overrides: Sequence[str]) -> Settings:
    return compose_settings([overrides] if isinstance(overrides, str) else overrides)


def _site_of(gain_db: ArrayLike) -> Site:
    try:
        table = np.array(gain_db, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"gain_db is not an array of numbers: {error}") from None
    if table.ndim != 2 or table.shape[1] < 2 or table.shape[1] - len(table) not in (0, 1):
        raise InputError(f"gain_db has shape {table.shape}, not (nodes, nodes + 1)")
    np.fill_diagonal(table, -np.inf)
    sender, receiver = np.nonzero(table != -np.inf)
    values = table[sender, receiver]
    for link in np.flatnonzero(~((values < 0) & (values >= MIN_GAIN_DB)))[:1]:
        raise InputError(
            f"gain_db[{sender[link]}, {receiver[link]}] is {values[link]:g}; "
            f"gains are negative dB down to {MIN_GAIN_DB:g}, or -inf for no link"
        )
    names = numbered(table.shape[1] - 1)
    links = Snapshot(sender, receiver, 10 ** (values / 10))
    return Site(Floor(names, None), Trace(names, links, {}))


def plan_report(scenario: Scenario) -> dict[str, Any]:
    settings, floor = scenario.settings, scenario.site.floor
    measurement = scenario.measure(settings.round)
    state, nodes = measurement.state, measurement.nodes
    load_scheduler(settings)
    started_s = time.perf_counter()
    planned, bill = schedule(state, settings)
    solve_s = time.perf_counter() - started_s
    if planned.note:
        log.warning(planned.note)
    if not planned.participants:
        log.warning(empty_round_advice(scenario, state, 1))
    for reason in unfit_advice(scenario):
        log.warning(reason)

    rows: list[Row] = [
        {"name": name, "parent": None, "power_w": 0.0, "airtime_s": 0.0, "energy_j": 0.0}
        | {"status": measurement.sitting_out.get(node, "not_drawn")}
        for node, name in enumerate(floor.names)
    ]
    has_path, link_j, depth = scenario.reachable(state), bill.link_j, depths(planned.parent)
    for index, (node, parent) in enumerate(zip(nodes, planned.parent, strict=True)):
        if parent < ES:
            rows[node]["status"] = "not_scheduled" if has_path[index] else "unreachable"
            continue
        rows[node] |= {
            "parent": floor.name(ES if parent == ES else nodes[parent]),
            "power_w": float(planned.power_w[index]),
            "airtime_s": float(planned.airtime_s[index]),
            "energy_j": float(link_j[index]),
            "status": "relay" if index in planned.parent else "child" if parent >= 0 else "direct",
            "hops": int(depth[index]),
            "gain_db": None if planned.ideal else float(10 * np.log10(state.gain[index, parent])),
            "cpu_hz": float(planned.cpu_hz[index]),
        }
        pdr = measurement.pdr
        if pdr is not None and not planned.ideal and np.isfinite(pdr[index, parent]):
            rows[node]["measured_pdr"] = float(pdr[index, parent])
    if advice := poor_links_advice({"node": row["name"]} | row for row in rows):
        log.warning(advice)
    besides = overhead(scenario, measurement, planned, planned.taking_part)
    report = {
        "participants": planned.participants,
        "relays": planned.relays,
        "energy_j": bill.uplink_j,
        "airtime_s": float(planned.airtime_s.sum()),
        "solve_s": solve_s,
        "compute_energy_j": float(bill.compute_j.sum()),
        "overhead_energy_j": float(besides.energy_j.sum()),
        "duration_s": besides.duration_s,
        "payload_bits": state.payload_bits,
        "note": planned.note,
    }
    bounds_j = {"energy_bound_j": planned.energy_bound_j, "total_bound_j": planned.total_bound_j}
    return report | {k: v for k, v in bounds_j.items() if v is not None} | {"nodes": rows}


def print_plan(report: dict[str, Any], scenario: Scenario) -> None:
    def line(node: Row) -> Row:
        cells = {"node": node["name"], "status": node["status"], "parent": node["parent"]}
        if node["power_w"]:
            cells |= {"gain": f"{node['gain_db']:.1f} dB", "power": si(node["power_w"], "W")}
            cells |= {"airtime": si(node["airtime_s"], "s"), "energy": si(node["energy_j"], "J")}
        return cells

    print_table([line(node) for node in report["nodes"] if node["status"] != "not_drawn"])
    settings = scenario.settings
    print(
        f"\n{settings.scheduler.label}: {report['participants']} of "
        f"{counted(len(report['nodes']), 'node')} take{'s' * (report['participants'] == 1)} part, "
        f"with {counted(report['relays'], 'relay')}.\n"
        f"Uplink energy {si(report['energy_j'], 'J')} in {si(report['airtime_s'], 's')}; "
        f"planned in {si(report['solve_s'], 's')}."
    )
    compute_j, overhead_j = report["compute_energy_j"], report["overhead_energy_j"]
    if report.get("total_bound_j"):
        gap = at_most((report["energy_j"] + compute_j) / report["total_bound_j"] - 1)
        print(f"With computation, that is {gap} above the least for as many nodes.")
    elif report.get("energy_bound_j"):
        gap = at_most(report["energy_j"] / report["energy_bound_j"] - 1)
        print(f"That is {gap} above the least energy for as many participants.")
    print(
        f"The round takes {si(report['duration_s'], 's')} and "
        f"{si(report['energy_j'] + compute_j + overhead_j, 'J')} in all: computation "
        f"{si(compute_j, 'J')}; pilots, downlink and sleep {si(overhead_j, 'J')}."
    )
    true_size = settings.uplink.payload_bits == "model"
    print(
        f"Each update is charged {si(report['payload_bits'], 'bit')}, "
        + ("its true size." if true_size else "a nominal size; see uplink.payload_bits=model.")
    )
