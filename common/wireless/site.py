"""Put a floor together from the user's files, and say what was understood."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from common.errors import InputError, log
from common.settings import Channel, Settings, flat
from common.wireless.channel.pathloss import between_machines, clutter_height_m
from common.wireless.channel.survey import PartialSurvey, fit_survey
from common.wireless.floor import ES, USUAL_HEIGHTS, Floor, at_usual_heights, random_floor
from common.wireless.floor.layout import extent, read_layout
from common.wireless.floor.trace import Trace, read_trace
from common.wording import counted, likeliest, listed, name_hint

_OF_THE_HALL = ("network.length_m", "network.width_m")
_OF_PATH_LOSS = ("channel.carrier_ghz", "channel.shadowing_db", "channel.shadowing_correlation_m")
_OF_FADING = ("channel.rician_k_db", "channel.correlation", "channel.delay_spread_ns")
_OF_FILES = ("channel.server",)
_OF_LINKS = ("channel.tx_power_dbm",)
FloorReader = Callable[[Settings], tuple[Floor | None, Trace | None]]


@dataclass(frozen=True)
class Site:
    """A floor, with its measured gains if there are any."""

    floor: Floor
    trace: Trace | None = None
    survey: PartialSurvey | None = None
    """What the trace was completed from."""

    def redrawn(self, seed: int) -> "Site":
        return replace(self, trace=self.survey.completed(seed)) if self.survey else self


def read_floor(settings: Settings, with_equipment: bool = True) -> Floor | None:
    layout, channel = settings.network.layout, settings.channel
    if not layout:
        return None
    encoding = settings.file_encoding
    return read_layout(layout, encoding, channel.server, channel.from_file, with_equipment)


def read_files(
    settings: Settings, with_equipment: bool = True
) -> tuple[Floor | None, Trace | None]:
    """The layout and the measured links, where the settings name them."""
    channel, encoding = settings.channel, settings.file_encoding
    idle, why = idle_keys(settings)
    if ignored := [f"{key}={flat(settings)[key]}" for key in idle if settings.was_set(key)]:
        log.warning("No effect %s: %s.", why, ", ".join(ignored))
    placed = read_floor(settings, with_equipment)
    if not channel.from_file:
        return placed, None
    return placed, read_trace(channel, encoding, placed.names if placed else ())


def load_site(
    settings: Settings, names: tuple[str, ...] | None = None, read: FloorReader = read_files
) -> Site:
    """`names` are the machines of a floor that has no file."""
    layout, channel = settings.network.layout, settings.channel
    placed, trace = read(settings)
    if trace is None:
        network = replace(settings.network, nodes=len(names)) if names else settings.network
        floor = placed or random_floor(settings.seed, network)
        floor = replace(floor, names=names) if names and not placed else floor
        site = Site(_with_heights(floor, channel, layout))
    else:
        site = Site(_placed(trace, placed, settings), trace)
        if channel.name == "survey":
            site = surveyed(site, settings).redrawn(settings.seed)
        if trace.by_round and (last := max(trace.by_round)) < max(settings.rounds, settings.round):
            log.warning("%s has %d rounds, and starts over after them.", channel.file, last)
    if layout or trace or names:
        log.info(understood(site, settings))
    if site.survey:
        log.info(site.survey.account)
    return site


def surveyed(site: Site, settings: Settings) -> Site:
    """With a fit to its measured links. The site must have positions."""
    channel = settings.channel
    floor = _with_heights(site.floor, replace(channel, name=channel.hall), settings.network.layout)
    assert site.trace is not None and floor.position_m is not None
    return Site(floor, site.trace, fit_survey(site.trace, floor.position_m, channel))


def _with_heights(floor: Floor, channel: Channel, layout: str | None) -> Floor:
    if not (clutter_m := clutter_height_m(channel)) or floor.position_m is None:
        return floor
    if not floor.position_m[:, 2].any():
        if layout:
            log.warning("%s has no heights: taking %s.", layout, USUAL_HEIGHTS)
        return replace(floor, position_m=at_usual_heights(floor.position_m))
    if (es_m := floor.position_m[ES, 2]) <= clutter_m:
        raise InputError(
            f"channel={channel.name} is for an ES above the clutter, at {clutter_m:g} m, and "
            f"{layout} has it at {es_m:g} m; use channel={between_machines(channel).name}"
        )
    return floor


def _placed(trace: Trace, placed: Floor | None, settings: Settings) -> Floor:
    """The trace's nodes, at the layout's positions."""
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
        cure = "channel=survey would predict them"
        log.warning("%s has no link for %s: unreachable. %s.", file, listed(unlinked), cure)
    if unplaced:
        log.warning("%s lacks %s, so pictures show no positions.", layout, listed(unplaced))
        return Floor(trace.names, None, placed.equipment)
    position_m = placed.position_m[[*(row[name] for name in trace.names), ES]]
    return Floor(trace.names, position_m, placed.equipment)


def understood(site: Site, settings: Settings) -> str:
    count, position_m = len(site.floor.names), site.floor.position_m
    machines = counted(count, "machine")
    if settings.was_set("network.nodes") and settings.network.nodes != count:
        machines += f" (not network.nodes={settings.network.nodes})"
    floor = "without positions" if position_m is None else f"on {extent(position_m)}"
    if not (site.trace or settings.network.layout):
        floor = f"at random places {floor}"
    pairs = count * (count + 1) // 2
    if site.survey:
        known = int(np.triu(site.survey.measured, 1).sum())
        links = f"{counted(known, 'measured link')}, and {pairs - known:,} drawn"
    elif site.trace:
        links = counted(site.trace.link_count(), "measured link")
    else:
        links = f"{counted(pairs, 'link')} from {settings.channel.name}"
    return f"Understood: {machines} {floor}; the ES is {settings.channel.server!r}; {links}."


def idle_keys(settings: Settings) -> tuple[tuple[str, ...], str]:
    """The keys that have no effect on this kind of floor, and why."""
    if settings.channel.name == "survey":
        return _OF_THE_HALL + _OF_FADING, "with channel=survey"
    if settings.channel.name == "measured":
        return _OF_THE_HALL + _OF_PATH_LOSS + _OF_FADING, "with channel=measured"
    if settings.network.layout:
        return _OF_THE_HALL + _OF_LINKS, "with a layout and a modelled channel"
    return _OF_FILES + _OF_LINKS, "without network.layout or channel=measured"
