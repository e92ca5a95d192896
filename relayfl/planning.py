"""Schedule one round without training, for `relayfl plan` and `relayfl.plan`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Matrix
from common.data.dataset import recorded_names
from common.errors import InputError, log
from common.files import Row
from common.settings import changed, unset
from common.settings.wireless import MAX_CANDIDATES
from common.state.manifest import Manifest
from common.wireless.floor import ES, SERVER_NAME, Floor, numbered
from common.wireless.floor.readings import MIN_GAIN_DB
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.link_sources import FileLinks
from common.wireless.plan import LEFT_OUT, depths
from common.wireless.site import Site, load_site
from common.wireless.sounding import sound
from common.wording import at_most, counted, si
from relayfl.config.compose import compose_settings
from relayfl.terminal.advice import warn_of_absences, warn_of_poor_links
from relayfl.terminal.console import print_table
from relayfl.terminal.summary import by_part, computation
from server.energy.accounting import account_energy
from server.round.planning import plan_round
from server.round.scenario import Scenario, load_scenario
from server.scheduling.schedule import load_scheduler


def plan(gain_db: ArrayLike, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Schedule one round on your own link gains, without training.

    Args:
        gain_db: The gain in dB from each node (row) to each node (column). The last column is the
            edge server (ES), so the shape is (n, n + 1); a last row for the ES is allowed. -inf
            means no link, unless the other direction has one. The diagonal is ignored.
        overrides: Settings as on the command line, such as ["scheduler=optimal"].

    Returns:
        What `relayfl plan json=true` prints: totals such as `participants` and `energy_j`, and
        under `nodes` each node's `parent`, `power_w` and `airtime_s`. The nodes are named S0, S1
        and so on. docs/schedulers.md lists every key.

    Raises:
        InputError: The array has another shape, a gain is not negative, or a setting is wrong.

    Example:
        >>> import relayfl
        >>> report = relayfl.plan([[0, -70, -80], [-70, 0, -130]], ["scheduler=optimal"])
        >>> [node["parent"] for node in report["nodes"]]
        ['ES', 'S0']
    """
    settings = unset(compose_settings(overrides), ["channel.hall"])
    settings = changed(settings, {"channel.name": "measured", "channel.file": "an array"})
    return plan_report(load_scenario(settings, _site_of(gain_db)))


def gains(overrides: Sequence[str] = ()) -> Matrix:
    """Return the true link gains of a floor in one round, in the form that `plan` takes.

    Args:
        overrides: Settings as on the command line. They choose the floor, its channel and the
            `round`.

    Returns:
        The gains in dB, with shape (n, n + 1) and the edge server last. -inf is no link.

    Raises:
        InputError: A setting is wrong, or the link file holds rates, which have no gain.

    Example:
        >>> import relayfl
        >>> relayfl.gains(["network.nodes=4", "round=2"]).shape
        (4, 5)
    """
    settings = compose_settings(overrides)
    site = load_site(settings, recorded_names(Manifest(settings)))
    if site.has_rates:
        raise InputError(f"{settings.channel.file} holds measured rates, which have no gain")
    if (count := len(site.floor.names)) > MAX_CANDIDATES:
        raise InputError(f"the gains of {count} nodes are over the limit of {MAX_CANDIDATES}")
    with np.errstate(divide="ignore"):
        return 10 * np.log10(sound(site, np.arange(count), settings.round, settings).true_gain)


def _site_of(gain_db: ArrayLike) -> Site:
    """Check an array of gains, and return a site without positions that has those links."""
    try:
        matrix = np.array(gain_db, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"gain_db is not an array of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[1] < 2 or matrix.shape[1] - len(matrix) not in (0, 1):
        raise InputError(f"gain_db has shape {matrix.shape}, not (nodes, nodes + 1)")
    np.fill_diagonal(matrix, -np.inf)
    sender, receiver = np.nonzero(matrix != -np.inf)
    values = matrix[sender, receiver]
    for link in np.flatnonzero(~((values < 0) & (values >= MIN_GAIN_DB)))[:1]:
        raise InputError(
            f"gain_db[{sender[link]}, {receiver[link]}] is {values[link]:g}; "
            f"gains are negative dB down to {MIN_GAIN_DB:g}, or -inf for no link"
        )
    names = numbered(matrix.shape[1] - 1)
    links = Snapshot(sender, receiver, 10 ** (values / 10))
    return Site(Floor(names, None), FileLinks(Trace(names, links, {})))


def plan_report(scenario: Scenario) -> dict[str, Any]:
    """Plan the round `settings.round`, and return what `relayfl plan json=true` prints."""
    settings, floor = scenario.settings, scenario.site.floor
    load_scheduler(settings)  # first, so that its imports do not count as planning
    round_ = plan_round(scenario, settings.round)
    planned, measurement, result = round_.plan, round_.measurement, account_energy(round_)
    state = measurement.state
    if planned.note:
        log.warning(planned.note)
    warn_of_absences(round_)

    rows: list[Row] = [
        {"name": name, "parent": None, "power_w": 0.0, "airtime_s": 0.0, "energy_j": 0.0}
        | {"status": measurement.sitting_out.get(node, "not_drawn")}
        for node, name in enumerate(floor.names)
    ]
    statuses, depth = result.statuses(), depths(planned.parent)
    for index, (node, parent) in enumerate(zip(round_.nodes, planned.parent, strict=True)):
        if parent == LEFT_OUT:
            rows[node]["status"] = statuses[index]
            continue
        role = "direct" if parent == ES else "child"
        gain = state.gain[index, parent]
        link: Row = {"gain_db": None if planned.ideal else float(10 * np.log10(gain))}
        if state.has_rates:
            link = {"rate_mbps": None if planned.ideal else float(gain / 1e6)}
        rows[node] |= {
            "parent": floor.name(round_.parent_node(index)),
            "power_w": float(planned.power_w[index]),
            "airtime_s": float(planned.airtime_s[index]),
            "energy_j": float(result.link_j[index]),
            "status": "relay" if index in planned.parent else role,
            "hops": int(depth[index]),
            **link,
            "cpu_hz": float(planned.cpu_hz[index]),
        }
        pdr = measurement.pdr
        if pdr is not None and not planned.ideal and np.isfinite(pdr[index, parent]):
            rows[node]["measured_pdr"] = float(pdr[index, parent])
    if len(servers := settings.channel.servers) > 1:
        for row, via in zip(rows, scenario.site.via(settings), strict=True):
            row["access_point"] = servers[via]
    is_equipped = scenario.site.floor.equipment or scenario.processors.idle_w.any()
    if is_equipped:
        compute_j = result.scoring.compute_j.copy()
        compute_j[round_.nodes] += result.compute_j
        for row, own_j, idle_j in zip(rows, compute_j, result.idle_j, strict=True):
            row |= {"compute_energy_j": float(own_j), "idle_energy_j": float(idle_j)}
    warn_of_poor_links([{"node": row["name"]} | row for row in rows])
    energies_j = result.energies_j
    if not is_equipped:
        del energies_j["idle_energy_j"]
    report = {
        "participants": planned.participants,
        "relays": planned.relays,
        "energy_j": energies_j.pop("transmit_energy_j"),
        "airtime_s": state.access.uplink_s(planned.airtime_s),
        "solve_s": round_.solve_s,
        **energies_j,
        "duration_s": result.overhead.duration_s,
        "payload_bits": state.payload_bits,
        "note": planned.note,
    }
    bounds_j = {"energy_bound_j": planned.energy_bound_j, "total_bound_j": planned.total_bound_j}
    return report | {k: v for k, v in bounds_j.items() if v is not None} | {"nodes": rows}


def print_plan(report: dict[str, Any], scenario: Scenario) -> None:
    """Print a `plan_report` as a table of nodes, followed by the totals in sentences."""

    def line(node: Row) -> Row:
        cells = {"node": node["name"], "status": node["status"], "parent": node["parent"]}
        if node["parent"] == SERVER_NAME:
            cells["parent"] = node.get("access_point", SERVER_NAME)
        if node["power_w"]:
            if "rate_mbps" in node:
                cells["rate"] = si(1e6 * node["rate_mbps"], "bit/s")
            else:
                cells["gain"] = f"{node['gain_db']:.1f} dB"
            cells["power"] = si(node["power_w"], "W")
            cells |= {"airtime": si(node["airtime_s"], "s"), "energy": si(node["energy_j"], "J")}
        return cells

    print_table([line(node) for node in report["nodes"] if node["status"] != "not_drawn"])
    settings = scenario.settings
    verb = "takes" if report["participants"] == 1 else "take"
    print(
        f"\n{settings.scheduler.label}: {report['participants']} of "
        f"{counted(len(report['nodes']), 'node')} {verb} part, "
        f"with {counted(report['relays'], 'relay')}.\n"
        f"Uplink energy {si(report['energy_j'], 'J')} in {si(report['airtime_s'], 's')}; "
        f"planned in {si(report['solve_s'], 's')}."
    )
    compute_j = report["compute_energy_j"]
    if report.get("total_bound_j"):
        gap = at_most((report["energy_j"] + compute_j) / report["total_bound_j"] - 1)
        print(f"With computation, that is {gap} above the least for as many nodes.")
    elif report.get("energy_bound_j"):
        gap = at_most(report["energy_j"] / report["energy_bound_j"] - 1)
        print(f"That is {gap} above the least energy for as many participants.")
    energies = by_part({"idle_energy_j": 0, "transmit_energy_j": report["energy_j"]} | report)
    print(f"The round takes {si(report['duration_s'], 's')} and {energies}.")
    if any(scenario.error_factors.values()):
        print(f"Computation: {computation(compute_j, scenario.error_factors)}.")
    size = "a nominal size; see uplink.payload_bits=model"
    if settings.uplink.payload_bits == "model":
        size = "its true size"
    print(f"Each update is charged {si(report['payload_bits'], 'bit')}, {size}.")
