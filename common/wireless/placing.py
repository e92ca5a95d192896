"""Give a floor's nodes their places and heights, and tell machines from access points."""

from dataclasses import replace

import numpy as np

from common.arrays import Indices
from common.errors import InputError, log
from common.settings import Channel, Settings
from common.tables.column import tidy_name
from common.wireless.channel.pathloss import between_machines, clutter_height_m
from common.wireless.channel.survey import MeasuredFloor
from common.wireless.floor import ES, MACHINE_HEIGHT_M, USUAL_HEIGHTS, Floor, at_usual_heights
from common.wireless.floor.layout import STOREY_HEIGHT_M, check_server
from common.wireless.floor.trace import Trace
from common.wording import likeliest, listed, name_hint


def wired_nodes(names: tuple[str, ...], settings: Settings) -> Indices:
    """Return the indices of the access points that `channel.server` names besides the ES."""
    wired = [tidy_name(name) for name in settings.channel.servers[1:]]
    for name in wired:
        check_server(f"{settings.network.layout}: no row", name, names)
    return np.array([names.index(name) for name in wired], np.intp)


def with_heights(floor: Floor, channel: Channel, layout: str | None, raised: Indices) -> Floor:
    """Return the floor with the heights that a hall with a raised ES needs.

    `raised` are the nodes that are access points. A floor without heights gets the usual ones, and
    one whose access points are in the clutter is refused.
    """
    if not (clutter_m := clutter_height_m(channel)) or floor.position_m is None:
        return floor
    raised = np.append(raised, ES)
    if not floor.position_m[:, 2].any():
        if layout:
            log.warning("%s has no heights: taking %s.", layout, USUAL_HEIGHTS)
        return replace(floor, position_m=at_usual_heights(floor.position_m, raised))
    if (es_m := floor.position_m[raised, 2].min()) <= clutter_m:
        raise InputError(
            f"channel={channel.name} is for an ES above the clutter, at {clutter_m:g} m, and "
            f"{layout} has it at {es_m:g} m; use channel={between_machines(channel).name}"
        )
    return floor


def measured_floor(trace: Trace, placed: Floor | None, settings: Settings) -> MeasuredFloor:
    """Join a link file's nodes with the layout's positions, and tell which are machines.

    A walk's places are the machines, unless the layout has some.
    """
    wired = wired_nodes(trace.names, settings)
    machines = np.arange(len(trace.names) - trace.access_points)
    is_spot = np.isin(trace.names, list(trace.spots))[machines]
    if not is_spot.all():
        machines = machines[~is_spot]
    idle = [trace.names[n] for n in range(len(is_spot), len(trace.names)) if n not in wired]
    if idle:
        log.warning("No machine uses %s; list in channel.server all that are wired.", listed(idle))
    if placed and trace.spots:
        placed = _with_spots(placed, trace, settings)
    return MeasuredFloor(_placed(trace, placed, settings), trace, machines, wired)


def _with_spots(placed: Floor, trace: Trace, settings: Settings) -> Floor:
    """Return the layout with a walk's places added as nodes, with heights and storeys filled in."""
    spots, places = np.array(list(trace.spots.values())), placed.places
    layout, file = settings.network.layout, settings.channel.file
    has_storeys = not np.isnan(spots[:, 3]).any()
    if placed.storey is None:
        if has_storeys and np.ptp(spots[:, 3]):
            raise InputError(f"{file} has several storeys, so {layout} needs a storey column too")
        spots[:, 3] = 0
    elif not has_storeys:
        if np.ptp(placed.storey):
            raise InputError(f"{layout} has several storeys, so {file} needs a storey column too")
        spots[:, 3] = placed.storey[ES]
    above_m = STOREY_HEIGHT_M * (spots[:, 3] - places[:, 3].min())
    if np.allclose(places[:, 2], STOREY_HEIGHT_M * (places[:, 3] - places[:, 3].min())):
        spots[:, 2] = above_m  # the layout has no heights either
    spots[:, 2] = np.where(np.isnan(spots[:, 2]), above_m + MACHINE_HEIGHT_M, spots[:, 2])
    return placed.at((*placed.names, *trace.spots), np.vstack([places[:ES], spots, places[ES]]))


def _placed(trace: Trace, placed: Floor | None, settings: Settings) -> Floor:
    """Return the trace's nodes at the layout's positions, or without positions if any lacks one."""
    if placed is None or placed.position_m is None:
        return Floor(trace.names, None)
    layout, file = settings.network.layout, settings.channel.file
    snapshots = (trace.always, *trace.by_round.values())
    ends = np.concatenate([end for links in snapshots for end in (links.sender, links.receiver)])
    unlinked = [trace.names[node] for node in np.setdiff1d(range(len(trace.names)), ends)]
    row = {name: node for node, name in enumerate(placed.names)}
    unplaced = [name for name in trace.names if name not in row]
    if unplaced and settings.channel.name == "survey":
        lacking, hint = listed(map(repr, unplaced)), name_hint(unplaced[0], placed.names)
        raise InputError(f"{layout} has no position for {lacking} of {file}; {hint}")
    if unlinked and unplaced:
        other = likeliest(unplaced[0], unlinked, 0)
        raise InputError(
            f"{unplaced[0]!r} is only in {file}, and {other!r} only in {layout}. "
            "Both must use the same names"
        )
    if unlinked and settings.channel.name == "measured":
        cure = "Measure their rates" if trace.has_rates else "channel=survey would predict them"
        log.warning("%s has no link for %s: unreachable. %s.", file, listed(unlinked), cure)
    if unplaced:
        log.warning("%s lacks %s, so pictures show no positions.", layout, listed(unplaced))
        return Floor(trace.names, None, placed.equipment)
    return placed.at(trace.names, placed.places[[*(row[name] for name in trace.names), ES]])
