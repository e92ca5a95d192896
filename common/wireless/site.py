"""Put a floor together from the user's files, and say what was understood."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Indices
from common.errors import InputError, log
from common.settings import Settings, flat
from common.wireless.channel.propagation import large_scale
from common.wireless.channel.survey import MeasuredFloor, PartialSurvey, fit_survey
from common.wireless.floor import Floor, random_floor
from common.wireless.floor.layout import extent, read_layout
from common.wireless.floor.links_file import read_trace
from common.wireless.floor.trace import Trace
from common.wireless.floor.walls import read_walls
from common.wireless.placing import whole_of, wired_nodes, with_heights
from common.wording import counted, listed

_OF_THE_HALL = ("network.length_m", "network.width_m")
_OF_PATH_LOSS = ("channel.carrier_ghz", "channel.shadowing_db", "channel.shadowing_correlation_m")
_OF_FADING = ("channel.rician_k_db", "channel.correlation", "channel.delay_spread_ns")
_OF_FILES = ("channel.server",)
_OF_LINKS = ("channel.tx_power_dbm",)
_VAST = 30
"""Walls that span this many times the machines' floor may be in another unit."""
FloorReader = Callable[[Settings], tuple[Floor | None, Trace | None]]


@dataclass(frozen=True)
class Site:
    """A floor, with its measured gains if there are any."""

    floor: Floor
    trace: Trace | None = None
    survey: PartialSurvey | None = None
    """What the trace was completed from."""
    whole: MeasuredFloor | None = None
    """What the trace was taken from."""
    offset_db: float = 0
    """Added to every gain, to see what an answer turns on."""

    def via(self, settings: Settings) -> Indices:
        """For each machine, its place in `channel.server`."""
        nodes = np.arange(len(self.floor.names))
        if self.trace is None and self.floor.access_points:
            return large_scale(settings.seed, nodes, self.floor, settings.channel, False).via
        return 0 * nodes if self.trace is None or self.trace.via is None else self.trace.via

    def redrawn(self, seed: int) -> "Site":
        return replace(self, trace=self.survey.completed(seed)) if self.survey else self


def read_floor(settings: Settings, as_format2: bool = False) -> Floor | None:
    layout, channel = settings.network.layout, settings.channel
    if not layout:
        return None
    encoding, headings = settings.file_encoding, settings.network.columns
    return read_layout(
        layout, encoding, channel.servers[0], channel.from_file, as_format2, headings
    )


def read_files(settings: Settings, as_format2: bool = False) -> tuple[Floor | None, Trace | None]:
    """The layout and the measured links, where the settings name them."""
    channel, encoding = settings.channel, settings.file_encoding
    idle, why = idle_keys(settings)
    if ignored := [f"{key}={flat(settings)[key]}" for key in idle if settings.was_set(key)]:
        log.warning("No effect %s: %s.", why, ", ".join(ignored))
    placed = read_floor(settings, as_format2)
    if not channel.from_file:
        return placed, None
    return placed, read_trace(channel, encoding, placed.names if placed else (), as_format2)


def load_site(
    settings: Settings, names: tuple[str, ...] | None = None, read: FloorReader = read_files
) -> Site:
    """`names` are the machines of a floor that has no file."""
    layout, channel = settings.network.layout, settings.channel
    placed, trace = read(settings)
    if trace is None:
        site = Site(_modelled(placed, names, settings))
    else:
        whole = whole_of(trace, placed and _with_walls(placed, settings), settings)
        roles = whole.machines, whole.wired
        site = Site(whole.floor.of(*roles), trace.through_best(*roles), whole=whole)
        if channel.name == "measured" and settings.network.walls:
            log.warning(
                "Walls change no link of channel=measured; channel=survey predicts with them."
            )
        if channel.name == "survey":
            site = surveyed(site, settings).redrawn(settings.seed)
        if trace.by_round and (last := max(trace.by_round)) < max(settings.rounds, settings.round):
            log.warning("%s has %d rounds, and starts over after them.", channel.file, last)
    if layout or trace or names or site.floor.walls:
        log.info(understood(site, settings))
    if site.survey:
        log.info(site.survey.account)
    return site


def _modelled(placed: Floor | None, names: tuple[str, ...] | None, settings: Settings) -> Floor:
    if placed is None:
        network = replace(settings.network, nodes=len(names)) if names else settings.network
        placed = random_floor(settings.seed, network)
        placed = replace(placed, names=names or placed.names)
    wired = wired_nodes(placed.names, settings)
    floor = with_heights(placed, settings.channel, settings.network.layout, wired)
    floor = _with_walls(floor, settings).of(np.setdiff1d(range(len(floor.names)), wired), wired)
    if not floor.names:
        raise InputError(f"{settings.network.layout} has no node besides those of channel.server")
    if settings.scheduler.name == "ris" and (floor.has_obstacles or floor.access_points):
        raise InputError("scheduler=ris is for one open hall, with one access point")
    return floor


def _with_walls(floor: Floor, settings: Settings) -> Floor:
    if not (path := settings.network.walls):
        return floor
    walls, points_m = read_walls(path, settings.file_encoding), floor.places[:, :2]
    ends_m = walls.ends_m.reshape(-1, 2)
    if floor.storey is None and len(set(walls.storey[~np.isnan(walls.storey)])) > 1:
        raise InputError(f"{path} has several storeys, so the layout needs a storey column too")
    if floor.storey is None:
        walls = replace(walls, storey=np.full(len(walls.storey), np.nan))
    is_aside = (ends_m.min(axis=0) > points_m.max(axis=0)) | (
        ends_m.max(axis=0) < points_m.min(axis=0)
    )
    is_vast = np.ptp(ends_m, axis=0).max() > _VAST * np.ptp(points_m, axis=0).max() > 0
    if is_aside.any() or is_vast:
        log.warning(
            f"The walls of {path} span {extent(ends_m)}, and the machines {extent(points_m)}, "
            "which does not fit. Both need the same unit and origin."
        )
    return replace(floor, walls=walls)


def surveyed(site: Site, settings: Settings) -> Site:
    """With a fit to its measured links. The site must have positions."""
    assert site.trace is not None
    channel, nodes = settings.channel, np.arange(len(site.floor.names))
    whole = site.whole or MeasuredFloor(site.floor, site.trace, nodes, nodes[:0])
    count, hall = len(whole.floor.names), replace(channel, name=channel.hall)
    raised = np.arange(count - whole.trace.access_points, count)
    whole = replace(whole, floor=with_heights(whole.floor, hall, settings.network.layout, raised))
    floor = whole.floor.of(whole.machines, whole.wired)
    return Site(floor, site.trace, fit_survey(whole, channel), whole)


def understood(site: Site, settings: Settings) -> str:
    count, position_m = len(site.floor.names), site.floor.position_m
    machines = counted(count, "machine")
    if settings.was_set("network.nodes") and settings.network.nodes != count:
        machines += f" (not network.nodes={settings.network.nodes})"
    floor = "without positions" if position_m is None else f"on {extent(position_m)}"
    if not (site.trace or settings.network.layout):
        floor = f"at random places {floor}"
    if site.floor.storey is not None and (storeys := len(set(site.floor.storey))) > 1:
        floor += f" and {storeys} storeys"
    if site.floor.walls:
        floor += f", with {counted(len(site.floor.walls.storey), 'wall')}"
    server, *wired = map(repr, settings.channel.servers)
    if wired:
        server += f", wired to {listed(wired)}"
    pairs = count * (count + 1) // 2
    if site.survey:
        known = site.survey.known_links()
        links = f"{counted(known, 'measured link')}, and {pairs - known:,} drawn"
    elif site.trace:
        links = counted(site.trace.link_count(), "measured link")
    else:
        links = f"{counted(pairs, 'link')} from {settings.channel.name}"
    return f"Understood: {machines} {floor}; the ES is {server}; {links}."


def idle_keys(settings: Settings) -> tuple[tuple[str, ...], str]:
    """The keys that have no effect on this kind of floor, and why."""
    if settings.channel.name == "survey":
        return _OF_THE_HALL + _OF_FADING, "with channel=survey"
    if settings.channel.name == "measured":
        return _OF_THE_HALL + _OF_PATH_LOSS + _OF_FADING, "with channel=measured"
    if settings.network.layout:
        return _OF_THE_HALL + _OF_LINKS, "with a layout and a modelled channel"
    return _OF_FILES + _OF_LINKS, "without network.layout or channel=measured"
