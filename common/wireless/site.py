"""Build a `Site` from the user's files, and tell the user what was understood."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from common.arrays import Indices
from common.errors import InputError, log
from common.settings import Settings, changed, flat, unset
from common.wireless.channel.survey import MeasuredFloor, PartialSurvey, fit_survey
from common.wireless.floor import Floor, numbered, random_floor
from common.wireless.floor.layout import extent, read_layout
from common.wireless.floor.links_file import read_trace
from common.wireless.floor.trace import Trace
from common.wireless.floor.walls import read_walls
from common.wireless.link_sources import FileLinks, LinkSource, ModelledLinks, TrueChannel
from common.wireless.placing import measured_floor, wired_nodes, with_heights
from common.wording import counted, listed

_OF_THE_HALL = ("network.length_m", "network.width_m")
_OF_PATH_LOSS = ("channel.carrier_ghz", "channel.shadowing_db", "channel.shadowing_correlation_m")
_OF_FADING = ("channel.rician_k_db", "channel.correlation", "channel.delay_spread_ns")
_OF_THE_SIGNAL = (
    "channel.tx_power_dbm",
    "channel.min_pdr",
    "uplink.fade_margin_db",
    "uplink.packet_loss",
    "downlink.rate_bps_hz",
    "csi.pilots",
    "csi.pilot_power_dbm",
    "csi.pilot_energy",
    "csi.age_rounds",
)
"""These keys say how a signal becomes a rate, so they have no effect on measured rates."""
_VAST = 30
"""Walls that span this many times the machines' floor may be in another unit."""
FloorReader = Callable[[Settings], tuple[Floor | None, Trace | None]]


@dataclass(frozen=True)
class Site:
    """This is a floor, together with the source of its links."""

    floor: Floor
    links: LinkSource = field(default_factory=ModelledLinks)
    survey: PartialSurvey | None = None
    """This is the partial survey from which the links were completed."""
    whole: MeasuredFloor | None = None
    """This is everything that the link file measured, including access points and a
    walk's places.
    """
    offset_db: float = 0
    """This gain is added to every link, to test how sensitive a result is."""

    @property
    def trace(self) -> Trace | None:
        """Return the measurements that the links replay, or None if they do not come
        from a file.
        """
        return self.links.trace if isinstance(self.links, FileLinks) else None

    @property
    def has_rates(self) -> bool:
        """Return whether the links are measured rates in bit/s, in place of gains."""
        return self.links.has_rates

    def in_effect(self, settings: Settings) -> Settings:
        """Return the settings without those that measured rates leave nothing to act on."""
        if not self.has_rates:
            return settings
        settings = unset(settings, _OF_THE_SIGNAL)
        if settings.scheduler.power == "spca":  # `exact` finds the one power that there is
            changes = {"scheduler.power": "exact", "origin.given": settings.origin.given}
            settings = changed(settings, changes)
        return settings

    def channel(self, nodes: Indices, round_: int, settings: Settings, among: bool) -> TrueChannel:
        """Return `LinkSource.channel` for these nodes, with `offset_db` added."""
        channel = self.links.channel(self.floor, nodes, round_, settings, among)
        if not self.offset_db:
            return channel
        mean, response, long_term = channel
        factor = 10 ** (self.offset_db / 10)
        return TrueChannel(factor * mean, np.sqrt(factor) * response, long_term)

    def via(self, settings: Settings) -> Indices:
        """Return each machine's access point, as an index into `channel.server`."""
        return self.links.via(self.floor, settings)

    def redrawn(self, seed: int) -> "Site":
        """Return this site with a survey's unmeasured links drawn from another seed."""
        return replace(self, links=FileLinks(self.survey.completed(seed))) if self.survey else self


def read_files(settings: Settings) -> tuple[Floor | None, Trace | None]:
    """Read the layout and the measured links. Each is None if the settings name no such file."""
    channel = settings.channel
    keys, why = ignored_keys(settings)
    if ignored := [f"{key}={flat(settings)[key]}" for key in keys if settings.was_set(key)]:
        log.warning("No effect %s: %s.", why, ", ".join(ignored))
    placed = read_layout(settings)
    if not channel.from_file:
        return placed, None
    return placed, read_trace(channel, settings.file_encoding, placed.names if placed else ())


def load_site(
    settings: Settings, names: tuple[str, ...] | None = None, read: FloorReader = read_files
) -> Site:
    """Return the floor and the source of links that the settings describe.

    `names` are the machines of a floor that has no file. `read` reads the floor's files.
    """
    layout, channel = settings.network.layout, settings.channel
    placed, trace = read(settings)
    if trace is None:
        site = Site(_modelled(placed, names, settings))
    else:
        whole = measured_floor(trace, placed and _with_walls(placed, settings), settings)
        roles = whole.machines, whole.wired
        site = Site(whole.floor.of(*roles), FileLinks(trace.through_best(*roles)), whole=whole)
        if site.has_rates:
            _warn_of_idle_keys(settings)
        elif channel.name == "measured" and settings.network.walls:
            log.warning(
                "Walls change no link of channel=measured; channel=survey predicts with them."
            )
        if channel.name == "survey":
            site = with_survey_fit(site, settings).redrawn(settings.seed)
        last = max(trace.by_round, default=0)
        if trace.by_round and last < max(settings.rounds, settings.round):
            log.warning("%s has %d rounds, and starts over after them.", channel.file, last)
    if layout or trace or names or site.floor.walls:
        log.info(describe_site(site, settings))
    if site.survey:
        log.info(site.survey.account)
    return site


def _warn_of_idle_keys(settings: Settings) -> None:
    """Name the keys that were set, and that have no effect on measured rates."""
    keys = [key for key in (*_OF_THE_SIGNAL, "network.walls") if settings.was_set(key)]
    if "scheduler.power" in settings.origin.given and settings.scheduler.name != "optimal":
        keys.append("scheduler.power")
    if keys:
        ignored = ", ".join(f"{key}={flat(settings)[key]}" for key in keys)
        log.warning("No effect on the measured rates of %s: %s.", settings.channel.file, ignored)


def _modelled(placed: Floor | None, names: tuple[str, ...] | None, settings: Settings) -> Floor:
    """Return the floor for a modelled channel: the layout's, or else a random one."""
    if placed is None:
        names = names or numbered(settings.network.nodes)
        placed = random_floor(settings.seed, names, settings.network)
    wired = wired_nodes(placed.names, settings)
    floor = with_heights(placed, settings.channel, settings.network.layout, wired)
    floor = _with_walls(floor, settings).of(np.setdiff1d(range(len(floor.names)), wired), wired)
    if not floor.names:
        raise InputError(f"{settings.network.layout} has no node besides those of channel.server")
    if settings.scheduler.name == "ris" and (floor.has_obstacles or floor.access_points):
        raise InputError("scheduler=ris is for one open hall, with one access point")
    return floor


def _with_walls(floor: Floor, settings: Settings) -> Floor:
    """Return the floor with `network.walls`. Warn if they do not seem to belong to it."""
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


def with_survey_fit(site: Site, settings: Settings) -> Site:
    """Return the site with a predictor fitted to its measured links. It must have positions."""
    assert site.trace is not None
    channel, nodes = settings.channel, np.arange(len(site.floor.names))
    whole = site.whole or MeasuredFloor(site.floor, site.trace, nodes, nodes[:0])
    count, hall = len(whole.floor.names), replace(channel, name=channel.hall)
    raised = np.arange(count - whole.trace.access_points, count)
    whole = replace(whole, floor=with_heights(whole.floor, hall, settings.network.layout, raised))
    floor = whole.floor.of(whole.machines, whole.wired)
    return Site(floor, site.links, fit_survey(whole, channel), whole)


def describe_site(site: Site, settings: Settings) -> str:
    """Return the line that tells the user how the floor's files were understood."""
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
        if site.has_rates:
            links += (
                f", as rates at a fixed {settings.radio.max_power_dbm:g} dBm, so that only the "
                "radio's power draws count"
            )
    else:
        links = f"{counted(pairs, 'link')} from {settings.channel.name}"
    return f"Understood: {machines} {floor}; the ES is {server}; {links}."


def ignored_keys(settings: Settings, has_rates: bool = False) -> tuple[tuple[str, ...], str]:
    """Return the keys that have no effect on this kind of floor, and the reason in words."""
    if has_rates:
        keys = _OF_THE_HALL + _OF_PATH_LOSS + _OF_FADING + _OF_THE_SIGNAL
        return (*keys, "radio.bandwidth_hz"), "on measured rates"
    if settings.channel.name == "survey":
        return _OF_THE_HALL + _OF_FADING, "with channel=survey"
    if settings.channel.name == "measured":
        return _OF_THE_HALL + _OF_PATH_LOSS + _OF_FADING, "with channel=measured"
    if settings.network.layout:
        return (*_OF_THE_HALL, "channel.tx_power_dbm"), "with a layout and a modelled channel"
    return ("channel.server", "channel.tx_power_dbm"), "without network.layout or channel=measured"
