"""Measured links: one gain, and perhaps a delivery ratio, for each direction."""

import bisect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.errors import InputError, log
from common.settings import Channel
from common.tables.column import tidy_name
from common.tables.table import Table, open_table
from common.wireless.floor import ES, natural
from common.wireless.floor.columns import OF_LINKS
from common.wireless.floor.layout import check_server
from common.wireless.floor.readings import (
    ALWAYS,
    Readings,
    is_list,
    is_matrix,
    read_list,
    read_matrix,
)
from common.wireless.floor.walk import is_walk, read_walk
from common.wording import counted, listed

_WANTED = (
    "the columns from,to,gain_db (or src, tx, sender; dst, rx, receiver; rssi, path_loss), "
    "nor a square matrix with the same names on both sides, nor x, y and each access point's "
    "RSSI. Name other columns with 'channel.columns={from: A, to: B, rssi: C}'"
)


@dataclass(frozen=True)
class Snapshot:
    sender: Indices
    receiver: Indices
    gain: Vector
    """0 for a direction that was measured as dead."""
    pdr: Vector | None = None
    """The share of packets delivered; NaN where unknown."""

    def and_also(self, sender: Indices, receiver: Indices, gain: Vector) -> "Snapshot":
        """With these predicted links."""
        pdr = None if self.pdr is None else np.append(self.pdr, np.full(len(gain), np.nan))
        sender, receiver = np.append(self.sender, sender), np.append(self.receiver, receiver)
        return Snapshot(sender, receiver, np.append(self.gain, gain), pdr)


@dataclass(frozen=True)
class Trace:
    names: tuple[str, ...]
    always: Snapshot
    by_round: dict[int, Snapshot]
    """In increasing order, from round 1. A snapshot holds until the next one."""
    assumes_power: bool = False
    """The gains are RSSI, and nobody has said at what power it was sent."""
    access_points: int = 0
    """So many of the last names are no machines, until `through_best` takes them out."""
    spots: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The places of a walk."""
    via: Indices | None = None
    """With several access points, the one that each machine uses. The ES's own is 0."""

    def through_best(self, machines: Indices, wired: Indices) -> "Trace":
        """Among these machines alone, each with its best of the ES and the `wired` nodes as ES."""
        size = len(self.names) + 1
        if len(machines) == size - 1:
            return self
        ends = np.array([size - 1, *wired])
        via = np.argmax([self._mean_gain_to(end)[machines] for end in ends], axis=0)
        number, end_of = np.full(size, ES), np.full(size, size)
        number[machines], end_of[machines] = np.arange(len(machines)), ends[via]

        def kept(links: Snapshot) -> Snapshot:
            one, other = links.sender % size, links.receiver % size
            own = (number[one] != ES) & (number[other] != ES)
            own |= (end_of[one] == other) | (end_of[other] == one)
            pdr = None if links.pdr is None else links.pdr[own]
            return Snapshot(number[one[own]], number[other[own]], links.gain[own], pdr)

        return replace(
            self,
            names=tuple(self.names[node] for node in machines),
            always=kept(self.always),
            by_round={round_: kept(links) for round_, links in self.by_round.items()},
            access_points=0,
            via=via if len(wired) else None,
        )

    def gain(self, nodes: Indices, round_: int) -> Matrix:
        """Linear gains among `nodes`, shape (n, n + 1); 0 where there is no link."""
        return np.nan_to_num(self._among(nodes, round_, "gain"), copy=False)

    def pdr(self, nodes: Indices, round_: int) -> Matrix | None:
        """Delivery ratios in the same shape, if the file has any."""
        return None if self.always.pdr is None else self._among(nodes, round_, "pdr")

    def direct_gain(self, round_: int, end: int = ES) -> Vector:
        """Every node's gain to the ES, without the cost of all the other links."""
        size = len(self.names) + 1
        up, down = np.full((2, size), np.nan)
        for links in self._snapshots(round_):
            to_es = links.receiver % size == end % size
            up[links.sender[to_es]] = links.gain[to_es]
            from_es = links.sender % size == end % size
            down[links.receiver[from_es]] = links.gain[from_es]
        return np.nan_to_num(np.where(np.isnan(up), down, up)[:ES])

    @cached_property
    def mean_direct_gain(self) -> Vector:
        return self._mean_gain_to(ES)

    def _mean_gain_to(self, end: int) -> Vector:
        rounds = list(self.by_round) or [1]
        held = np.diff([*rounds, rounds[-1] + 1])
        return np.average(
            [self.direct_gain(number, end) for number in rounds], axis=0, weights=held
        )

    def _snapshots(self, round_: int) -> list[Snapshot]:
        if not (rounds := list(self.by_round)):
            return [self.always]
        looped = (max(round_, 1) - 1) % rounds[-1] + 1
        return [self.always, self.by_round[rounds[bisect.bisect(rounds, looped) - 1]]]

    def _among(self, nodes: Indices, round_: int, field: str) -> Matrix:
        """A direction that was never measured borrows from the reverse one, or is NaN."""
        count = len(nodes)
        # Everyone who is not asked for lands in a spare last row and column.
        place = np.full(len(self.names) + 1, count + 1)
        place[np.append(nodes, ES)] = np.arange(count + 1)
        values = np.full((count + 2, count + 2), np.nan)
        for links in self._snapshots(round_):
            values[place[links.sender], place[links.receiver]] = getattr(links, field)
        return np.where(np.isnan(values), values.T, values)[:count, : count + 1]

    def link_count(self) -> int:
        """Pairs with a usable direction in any round."""
        size = len(self.names) + 1
        pairs = [
            (np.minimum(s.sender, s.receiver) * size + np.maximum(s.sender, s.receiver))[s.gain > 0]
            for s in (self.always, *self.by_round.values())
        ]
        return len(np.unique(np.concatenate(pairs)))


def read_trace(
    channel: Channel,
    encoding: str | None = None,
    also: Collection[str] = (),
    as_format2: bool = False,
) -> Trace:
    """`also` are nodes that belong to the floor even if the file has no link for them."""
    headings = channel.columns or {}

    def fits(table: Table) -> bool:
        kinds = (is_list, is_matrix) if as_format2 else (is_list, is_matrix, is_walk)
        return table.assign(headings, OF_LINKS) and any(is_kind(table) for is_kind in kinds)

    wanted = (
        f"{listed(headings.values())} of channel.columns, and {_WANTED}" if headings else _WANTED
    )
    table = open_table("channel.file", str(channel.file), encoding, fits, wanted, not as_format2)
    if is_list(table):
        readings = read_list(table, channel)
    elif is_matrix(table):
        readings = read_matrix(table, channel)
    else:
        readings = read_walk(table, channel, also)
    for what, count in readings.skipped.items():
        log.warning("%s: skipped %s.", table.path, counted(count, what))
    return assemble(readings, channel, also)


def assemble(readings: Readings, channel: Channel, also: Collection[str] = ()) -> Trace:
    path, server = readings.table.path, tidy_name(channel.servers[0])
    where = f"{path}, lines 1-{readings.table.line}"
    # A partial survey may have measured nothing to the ES, whose place is in the layout.
    known = [*readings.names, server] if channel.name == "survey" else readings.names
    check_server(f"{where}: no node", server, known)
    everyone = (readings.names.keys() | set(also)) - {server}
    wired = [tidy_name(name) for name in channel.servers[1:]]
    for name in wired:
        check_server(f"{where}: no node", name, everyone)
    raised = [name for name in dict.fromkeys([*wired, *readings.access_points]) if name != server]
    nodes = [*sorted(everyone - set(raised), key=natural), *raised]
    if len(nodes) == len(raised):
        raise InputError(f"{where}: no node besides the ES")
    if channel.min_pdr and "pdr" not in readings:
        raise InputError(f"channel.min_pdr={channel.min_pdr:g}: {path} has no pdr column")
    index = {name: node for node, name in enumerate(nodes)} | {server: ES}
    node_of = np.array([index[name] for name in readings.names], np.intp)

    rounds = readings["round"] if "round" in readings else np.full(len(readings["line"]), ALWAYS)
    first, link = _distinct(rounds, readings["sender"], readings["receiver"])
    gain_db, pdr = _mean_gain_db(readings, link), _mean_pdr(readings, link)
    if pdr is not None and (poor := (pdr < channel.min_pdr) & (gain_db != -np.inf)).any():
        gain_db[poor] = -np.inf
        log.info("channel.min_pdr leaves out %s.", counted(int(poor.sum()), "link direction"))
    sender, receiver = (node_of[readings[end][first]] for end in ("sender", "receiver"))
    rounds, gain = rounds[first], 10 ** (gain_db / 10)

    def snapshot(round_: int) -> Snapshot:
        own = slice(*np.searchsorted(rounds, [round_, round_ + 1]))
        return Snapshot(sender[own], receiver[own], gain[own], None if pdr is None else pdr[own])

    numbers = np.unique(rounds[rounds != ALWAYS]).tolist()
    if numbers and numbers[0] != 1:
        log.warning("%s: its first round, %d, serves as round 1.", path, numbers[0])
    by_round = {n - numbers[0] + 1: snapshot(n) for n in numbers}
    return Trace(
        tuple(nodes),
        snapshot(ALWAYS),
        by_round,
        readings.assumes_power,
        len(raised),
        readings.spots,
    )


def _distinct(*keys: Indices) -> tuple[Indices, Indices]:
    """Group rows by the keys, in their order: each group's first row, and each row's group."""
    order = np.lexsort(keys[::-1])
    starts = np.arange(len(order)) == 0
    for key in keys:
        starts[1:] |= np.diff(key[order]) != 0
    group = np.empty_like(order)
    group[order] = np.cumsum(starts) - 1
    return order[starts], group


def _mean_gain_db(readings: Readings, link: Indices) -> Vector:
    """Over the readings in which something arrived."""
    gain_db = readings["gain_db"]
    counts = np.isfinite(gain_db)
    if not readings.are_samples:
        keys = (link, readings["occasion"]) if "occasion" in readings else (link,)
        first, group = _distinct(*keys)
        earlier_db = gain_db[first][group]
        for row in np.flatnonzero((gain_db != earlier_db) & ~np.isnan(gain_db))[:1]:
            names, table = list(readings.names), readings.table
            table.line = readings["line"][row]
            raise table.error(
                f"{names[readings['sender'][row]]} to {names[readings['receiver'][row]]} was "
                f"already given as {earlier_db[row]:g} dB; a time column would tell samples apart"
            )
        counts &= first[group] == np.arange(len(link))  # a row that merely repeats counts once
    samples = np.bincount(link, counts)
    if repeated := int((samples > 1).sum()):
        averaged = counted(int(samples[samples > 1].sum()), "sample")
        links = counted(repeated, "link direction")
        log.info("%s: averaged %s of %s, in dB.", readings.table.path, averaged, links)
    mean_db = np.bincount(link, np.where(counts, gain_db, 0)) / np.maximum(samples, 1)
    alive = np.bincount(link, np.isnan(gain_db)) > 0
    return np.where(samples > 0, mean_db, np.where(alive, np.nan, -np.inf))


def _mean_pdr(readings: Readings, link: Indices) -> Vector | None:
    """Weighted by the packets sent, where every row gives them."""
    if "pdr" not in readings:
        return None
    pdr = readings["pdr"]
    if (pdr > 1.5).sum() > (pdr > 0).sum() / 2:
        log.info("%s: reading its delivery ratios as percentages.", readings.table.path)
        pdr = pdr / 100
    weight = (~np.isnan(pdr)).astype(float)
    if "tx_count" in readings and (readings["tx_count"] > 0).all():
        weight *= readings["tx_count"]
    # Duplicated packets can take a measured ratio past 1.
    delivered = np.bincount(link, weight * np.nan_to_num(pdr).clip(0, 1))
    sent = np.bincount(link, weight)
    return np.where(sent > 0, delivered / np.where(sent > 0, sent, 1), np.nan).round(12)
