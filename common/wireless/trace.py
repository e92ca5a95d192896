"""Measured link gains, from a link CSV or a K7 trace."""

import bisect
import logging
import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from common.arrays import Indices, Matrix, Vector
from common.errors import InputError
from common.settings import MAX_NODES, Channel
from common.wireless.floor import ES, SERVER_NAME
from common.wireless.table import Table, read_text

MIN_GAIN_DB = -250.0
# Gains in dB by round and then by (sender, receiver). Round None holds in every round.
Readings = dict[int | None, dict[tuple[str, str], float]]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Snapshot:
    sender: Indices
    receiver: Indices
    gain: Vector


@dataclass(frozen=True)
class Trace:
    names: tuple[str, ...]
    always: Snapshot
    by_round: dict[int, Snapshot]
    """In increasing order, from round 1. A snapshot holds until the next one."""

    def gain(self, nodes: Indices, round_: int) -> Matrix:
        """Linear gains among `nodes`, shape (n, n + 1); 0 where there is no link."""
        snapshots = [self.always]
        if rounds := list(self.by_round):
            looped = (max(round_, 1) - 1) % rounds[-1] + 1
            snapshots.append(self.by_round[rounds[bisect.bisect(rounds, looped) - 1]])
        count = len(nodes)
        # Everyone who is not asked for lands in a spare last row and column.
        place = np.full(len(self.names) + 1, count + 1)
        place[np.append(nodes, ES)] = np.arange(count + 1)
        gain = np.zeros((count + 2, count + 2))
        for links in snapshots:
            gain[place[links.sender], place[links.receiver]] = links.gain
        return np.where(gain > 0, gain, gain.T)[:count, : count + 1]


def read_trace(channel: Channel, encoding: str | None = None) -> Trace:
    path = str(channel.file)
    text = read_text("channel.file", path, encoding)
    if text.lstrip().startswith("{"):
        table = Table(path, text, ("src", "dst", "mean_rssi"))
        names, readings = _read_k7(table, channel.tx_power_dbm)
    else:
        table = Table(path, text, ("from", "to", "gain_db"), ("round",))
        names, readings = _read_links(table)
    where = f"{path}, lines 1-{table.line}"
    server = unicodedata.normalize("NFC", channel.server)
    if server not in names:
        raise InputError(f"{where}: no node is named {server!r}; set channel.server to the ES")
    nodes = sorted(names - {server}, key=_natural)
    if SERVER_NAME in nodes:
        raise InputError(f"{where}: {SERVER_NAME!r} is reserved for channel.server={server}")
    if not nodes:
        raise InputError(f"{where}: no node besides the ES")
    index = {name: node for node, name in enumerate(nodes)} | {server: ES}

    def snapshot(round_: int | None) -> Snapshot:
        links = readings.get(round_, {})
        ends = np.array([(index[a], index[b]) for a, b in links], np.intp).reshape(-1, 2)
        return Snapshot(ends[:, 0], ends[:, 1], 10 ** (np.fromiter(links.values(), float) / 10))

    rounds = sorted(round_ for round_ in readings if round_ is not None)
    if rounds and rounds[0] != 1:
        log.warning("%s: its first round, %d, serves as round 1.", path, rounds[0])
    return Trace(tuple(nodes), snapshot(None), {r - rounds[0] + 1: snapshot(r) for r in rounds})


def _natural(name: str) -> tuple[list[str], str]:
    """Sorts S2 before S10, whatever the order of the file's rows."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def _ends(table: Table, row: dict[str, str], names: set[str], *columns: str) -> tuple[str, str]:
    sender, receiver = (table.name(row, column) for column in columns)
    if sender == receiver:
        raise table.error(f"a link from {sender!r} to itself")
    names.update((sender, receiver))
    if len(names) > MAX_NODES + 1:
        raise table.error(f"over the limit of {MAX_NODES} nodes")
    return sender, receiver


def _checked(table: Table, gain_db: float, advice: str) -> float:
    if gain_db >= 0:
        raise table.error(f"a gain of {gain_db:g} dB is not negative; {advice}")
    if gain_db < MIN_GAIN_DB:
        raise table.error(f"a gain of {gain_db:g} dB is below {MIN_GAIN_DB:g}; leave that link out")
    return gain_db


def _read_links(table: Table) -> tuple[set[str], Readings]:
    if table.ignored:
        log.warning("%s: ignoring the columns %s.", table.path, ", ".join(table.ignored))
    names: set[str] = set()
    readings: Readings = defaultdict(dict)
    for row in table:
        link = _ends(table, row, names, "from", "to")
        gain_db = _checked(table, table.number(row, "gain_db"), "if it is a loss, negate it")
        round_ = table.number(row, "round") if row.get("round") else None
        if round_ is not None and (round_ < 0 or round_ % 1):
            raise table.error(f"round is {row['round']}, which is not a whole number")
        earlier = readings[None if round_ is None else int(round_)].setdefault(link, gain_db)
        if earlier != gain_db:
            raise table.error(f"{link[0]} to {link[1]} was already given as {earlier:g} dB")
    return names, readings


def _read_k7(table: Table, tx_power_dbm: float) -> tuple[set[str], Readings]:
    names: set[str] = set()
    gains_db = defaultdict(list)
    for row in table:
        link = _ends(table, row, names, "src", "dst")
        if row["mean_rssi"]:  # empty when no packet arrived
            gain_db = table.number(row, "mean_rssi") - tx_power_dbm
            gains_db[link].append(_checked(table, gain_db, "check channel.tx_power_dbm"))
    return names, {None: {link: fmean(values) for link, values in gains_db.items()}}
