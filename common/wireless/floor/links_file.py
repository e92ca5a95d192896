"""Read `channel.file`, and make one trace of all its readings."""

from collections.abc import Collection

import numpy as np

from common.arrays import Indices, Vector
from common.errors import InputError, log
from common.settings import Channel
from common.tables.column import tidy_name
from common.tables.opening import open_table
from common.tables.table import Table
from common.wireless.floor import ES, natural
from common.wireless.floor.columns import OF_LINKS
from common.wireless.floor.layout import check_server
from common.wireless.floor.rates import is_rates, mean_rate_bps, read_rates
from common.wireless.floor.readings import (
    ALWAYS,
    Readings,
    is_list,
    is_matrix,
    read_list,
    read_matrix,
)
from common.wireless.floor.trace import Snapshot, Trace
from common.wireless.floor.walk import is_walk, read_walk
from common.wording import counted, listed

_WANTED = (
    "the columns from,to,gain_db (or src, tx, sender; dst, rx, receiver; rssi, path_loss, "
    "rate_mbps), nor a square matrix with the same names on both sides, nor x, y and each access "
    "point's RSSI. Name other columns with 'channel.columns={from: A, to: B, rssi: C}'"
)


def read_trace(channel: Channel, encoding: str | None = None, also: Collection[str] = ()) -> Trace:
    """Read `channel.file`. `also` are nodes of the floor for which it may have no link."""
    headings = channel.columns or {}

    def fits(table: Table) -> bool:
        kinds = (is_list, is_rates, is_matrix, is_walk)
        return table.assign(headings, OF_LINKS) and any(is_kind(table) for is_kind in kinds)

    wanted = f"{listed(headings.values())} of channel.columns, and " if headings else ""
    table = open_table("channel.file", str(channel.file), encoding, fits, wanted + _WANTED)
    return trace_of(table, channel, also)


def trace_of(table: Table, channel: Channel, also: Collection[str]) -> Trace:
    """Read an open table of links, whether it is a list of gains or rates, a matrix or a walk."""
    if is_list(table):
        readings = read_list(table, channel)
    elif is_rates(table):
        readings = read_rates(table, channel)
    elif is_matrix(table):
        readings = read_matrix(table, channel)
    else:
        readings = read_walk(table, channel, also)
    for what, count in readings.skipped.items():
        log.warning("%s: skipped %s.", table.path, counted(count, what))
    return assemble(readings, channel, also)


def assemble(readings: Readings, channel: Channel, also: Collection[str] = ()) -> Trace:
    """Average the readings of each link and round into a trace, with access points last."""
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
    has_rates = "rate_bps" in readings
    if channel.min_pdr and "pdr" not in readings and not has_rates:
        raise InputError(f"channel.min_pdr={channel.min_pdr:g}: {path} has no pdr column")
    index = {name: node for node, name in enumerate(nodes)} | {server: ES}
    node_of = np.array([index[name] for name in readings.names], np.intp)

    rounds = readings["round"] if "round" in readings else np.full(len(readings["line"]), ALWAYS)
    first, link = _distinct(rounds, readings["sender"], readings["receiver"])
    gain = (
        mean_rate_bps(readings, link) if has_rates else 10 ** (_mean_gain_db(readings, link) / 10)
    )
    pdr = _mean_pdr(readings, link)
    if pdr is not None and (poor := (pdr < channel.min_pdr) & (gain != 0)).any():
        gain[poor] = 0
        log.info("channel.min_pdr leaves out %s.", counted(int(poor.sum()), "link direction"))
    sender, receiver = (node_of[readings[end][first]] for end in ("sender", "receiver"))
    rounds = rounds[first]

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
        has_rates=has_rates,
    )


def _distinct(*keys: Indices) -> tuple[Indices, Indices]:
    """Group rows by the keys, in order. Return each group's first row, and each row's group."""
    order = np.lexsort(keys[::-1])
    starts = np.arange(len(order)) == 0
    for key in keys:
        starts[1:] |= np.diff(key[order]) != 0
    group = np.empty_like(order)
    group[order] = np.cumsum(starts) - 1
    return order[starts], group


def _mean_gain_db(readings: Readings, link: Indices) -> Vector:
    """Return each link's mean gain over the readings in which something arrived."""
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
    """Return each link's mean delivery ratio, weighted by packets sent if all rows give them."""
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
