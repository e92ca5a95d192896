"""Read the measurements in a link file that is a list of links, a K7 trace or a square matrix.

`walk.py` and `rates.py` read the other kinds of file, and `links_file.py` tells the kinds apart.
"""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError, log
from common.settings import Channel
from common.settings.wireless import MAX_NODES
from common.tables.column import Column, plain, tidy_name, words
from common.tables.numbers import NO_VALUE
from common.tables.table import Table
from common.wireless.floor import columns
from common.wireless.floor.columns import GAIN, LEVELS, LOSS, PDR, RECEIVER, ROUND, RSSI, SENDER

MIN_GAIN_DB = -250.0
MAX_READINGS = 5_000_000
ALWAYS = -1
"""This round number marks a reading that holds in every round."""
_FIELDS = {"sender": "i", "receiver": "i", "gain_db": "d", "line": "i"}
_INFINITE = ("inf", "-inf", "infinity", "-infinity")
_NO_END = ("", "None", "nan", "NaN", "null")
_LEAST_LOSS_DB = 20
_OF_RATES = {"goodput", "throughput", "bitrate", "iperf3", "bps", "kbps", "mbps", "kbit", "mbit"}
_HEADER_POWER = re.compile(r"tx_?power(?:_dbm)?[\"']*\s*[:=][\s\"']*([^,;}\"'\n]*)", re.IGNORECASE)


class Readings:
    """This holds the rows of a link file, as one array for each field so that millions fit.

    A field that the file lacks is absent. `gain_db` is -inf where nothing arrived, and NaN where
    only the delivery ratio or the rate is known.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.names: dict[str, int] = {}
        self.are_samples = False
        """This is true if a link may repeat with nothing to tell the readings apart."""
        self.skipped = Counter[str]()
        self.assumes_power = False
        """This is true if the file holds RSSI whose transmit power nobody has stated."""
        self.access_points: list[str] = []
        """These are the access points that a walk has columns for."""
        self.spots: dict[str, list[float]] = {}
        """These are the places of a walk, with NaN for a height or storey that the file lacks."""
        self._fields: dict[str, array[Any]] = {name: array(kind) for name, kind in _FIELDS.items()}

    def __contains__(self, field: str) -> bool:
        return field in self._fields

    def __getitem__(self, field: str) -> NDArray[Any]:
        return np.asarray(self._fields[field])

    def field(self, name: str, kind: str) -> "array[Any]":
        return self._fields.setdefault(name, array(kind))

    def node(self, cell: str, column: Column) -> int:
        node = self.names.setdefault(self.table.name(cell, column), len(self.names))
        if node > MAX_NODES:
            raise self.table.error(f"over the limit of {MAX_NODES} nodes")
        return node

    def add(self, sender: int, receiver: int, gain_db: float) -> None:
        self._fields["sender"].append(sender)
        self._fields["receiver"].append(receiver)
        self._fields["gain_db"].append(gain_db)
        self._fields["line"].append(self.table.line)
        if len(self._fields["line"]) > MAX_READINGS:
            raise self.table.error(f"over the limit of {MAX_READINGS:,} readings")


def is_list(table: Table) -> bool:
    return table.has(SENDER) and table.has(RECEIVER) and table.has(*LEVELS)


def is_matrix(table: Table) -> bool:
    firsts = {tidy_name(row[0]).casefold() for row in table.below if row} - {""}
    return len(firsts) == 2 and firsts <= {tidy_name(cell).casefold() for cell in table.header}


def transmit_power_dbm(readings: Readings, level: Column, channel: Channel) -> float | None:
    """Return the power at which an RSSI was sent, or None if each row states its own.

    The setting comes first, then a column, then the file's title as K7 has it, and last 0 dBm.
    """
    table = readings.table
    if level is not RSSI:
        if channel.tx_power_dbm is not None:
            log.warning("channel.tx_power_dbm has no effect: %s holds no RSSI.", table.path)
        return 0.0
    stated = _HEADER_POWER.search(table.title)
    if channel.tx_power_dbm is not None:
        power_dbm, source = channel.tx_power_dbm, "from channel.tx_power_dbm"
    elif table.has(columns.TX_POWER):
        table.take(columns.TX_POWER)
        return None
    elif stated and stated[1].strip().casefold() not in NO_VALUE:
        try:
            power_dbm = table.number(stated[1].strip(), columns.TX_POWER)
            source = "from its header"
        except InputError:
            raise InputError(
                f"{table.path}: its txpower is not one number; set channel.tx_power_dbm"
            ) from None
    else:
        power_dbm, source = 0.0, "assumed; set channel.tx_power_dbm"
        readings.assumes_power = True
    log.info(f"{table.path}: gain is RSSI less a transmit power of {power_dbm:g} dBm ({source}).")
    return power_dbm


def gain_db_of(table: Table, value: float, level: Column, power_dbm: float) -> float:
    """Convert a gain, loss or RSSI to a gain in dB, and refuse one that is impossible."""
    gain_db = -value if level is LOSS else value - power_dbm
    if level is RSSI and value == 0:
        raise table.error("an RSSI of 0 is a placeholder; leave it empty if nothing arrived")
    if gain_db >= 0:
        advice = {
            GAIN: "if it is a loss, negate it or name the column path_loss_db",
            LOSS: "a path loss is positive, so negate it or name the column gain_db",
            RSSI: "RSSI must be in dBm, and below channel.tx_power_dbm",
        }
        raise table.error(f"a gain of {gain_db:g} dB is not negative; {advice[level]}")
    if gain_db < MIN_GAIN_DB:
        raise table.error(f"a gain of {gain_db:g} dB is below {MIN_GAIN_DB:g}; leave that link out")
    return gain_db


def read_list(table: Table, channel: Channel) -> Readings:
    """Read a table that has a row for each measurement of a link."""
    level = next(column for column in LEVELS if table.has(column))
    table.take(SENDER, RECEIVER, level)
    readings = Readings(table)
    power_dbm = transmit_power_dbm(readings, level, channel)
    occasions = table.take(*columns.OCCASIONS)
    readings.are_samples = level is RSSI
    kinds = {PDR: "d", columns.TX_COUNT: "d", ROUND: "q"}
    extras = {column: readings.field(column.name, kinds[column]) for column in table.take(*kinds)}
    table.warn_of_ignored()
    for row in table:
        if level is not GAIN and (row[SENDER] in _NO_END or row[RECEIVER] in _NO_END):
            readings.skipped["empty-ended row"] += 1  # in K7, a mean over all neighbours
            continue
        sender = readings.node(row[SENDER], SENDER)
        receiver = readings.node(row[RECEIVER], RECEIVER)
        if sender == receiver:
            if level is GAIN:
                raise table.error(f"a link from {row[SENDER]!r} to itself")
            readings.skipped["self-link"] += 1
            continue
        for column, values in extras.items():
            values.append(extra_value(table, row[column], column))
        pdr = extras[PDR][-1] if PDR in extras else math.nan
        cell = row[level]
        if pdr == 0 or cell.casefold() in _INFINITE:
            gain_db = -math.inf
        elif level is not GAIN and cell.casefold() in NO_VALUE:
            readings.skipped["missing value"] += 1
            gain_db = math.nan if pdr > 0 else -math.inf
        else:
            sent_dbm = power_dbm
            if sent_dbm is None:
                sent_dbm = table.number(row[columns.TX_POWER], columns.TX_POWER)
            gain_db = gain_db_of(table, table.number(cell, level), level, sent_dbm)
        readings.add(sender, receiver, gain_db)
        if occasions and not readings.are_samples:
            readings.field("occasion", "q").append(hash(tuple(row[each] for each in occasions)))
    return readings


def extra_value(table: Table, cell: str, column: Column) -> float:
    """Return the number in an optional column. An empty round stands for every round."""
    if cell.casefold() in NO_VALUE:
        return ALWAYS if column is ROUND else math.nan
    value = table.number(cell, column)
    if column is ROUND and (value < 0 or value % 1):
        raise table.error(f"round is {cell}, which is not a whole number")
    if value < 0:
        raise table.error(f"{table.heading(column)} is {cell}, which is negative")
    return int(value) if column is ROUND else value


def read_matrix(table: Table, channel: Channel) -> Readings:
    """Read a square matrix, in which rows send to columns unless its corner says otherwise.

    An empty cell was not measured.
    """
    readings, header = Readings(table), table.header
    has_corner = not header[0] or len(header) >= len(table.below[0]) or not table.below[0][-1]
    corner, names = (header[0], header[1:]) if has_corner else ("", header)
    receivers = [readings.node(name, RECEIVER) for name in names]
    if len(readings.names) < len(receivers):
        raise table.error("a name appears twice in the matrix's header")
    sides = [end for word in words(corner) for end in (SENDER, RECEIVER) if word in end.headings]
    flipped = sides[:2] == [RECEIVER, SENDER]
    level = _named_level(corner) or _named_level(table.title)

    def entries() -> Iterator[tuple[int, int, str]]:
        for first, *cells in table.cells(len(names) + 1):
            if (row := readings.node(first, SENDER)) >= len(receivers):
                raise table.error(f"{first!r} names a row of the matrix, but no column")
            for column, cell in zip(receivers, cells, strict=True):
                if column != row and cell.casefold() not in NO_VALUE:
                    yield (column, row, cell) if flipped else (row, column, cell)

    guessed = level is None
    if level is None:
        cells = (cell for *_, cell in entries() if cell.casefold() not in _INFINITE)
        first_value = next(filter(None, (table.number(cell, RSSI) for cell in cells)), -1)
        if_negative = GAIN if channel.tx_power_dbm is None else RSSI
        level = LOSS if first_value > 0 else if_negative
        names_a_rate = plain(corner) in columns.RATE.headings
        if level is LOSS and (names_a_rate or _OF_RATES & set(words(f"{corner} {table.title}"))):
            raise table.error(
                "this matrix seems to hold rates; list them under from,to,rate_mbps. If it holds "
                "losses, write path_loss_db in its corner"
            )
    power_dbm = transmit_power_dbm(readings, level, channel) or 0.0
    other_quantity = set(words(f"{corner} {table.title}")) & {"distance", "m", "pdr", "snr", "lqi"}
    for sender, receiver, cell in entries():
        if cell.casefold() in _INFINITE:
            readings.add(sender, receiver, -math.inf)
        elif (value := table.number(cell, RSSI)) == 0:
            readings.skipped["zero"] += 1
        elif guessed and (other_quantity or abs(value) < _LEAST_LOSS_DB):
            raise table.error(
                f"{cell} may be no gain, RSSI or path loss. If it is, write gain_db, rssi_dbm or "
                "path_loss_db in the matrix's corner"
            )
        else:
            readings.add(sender, receiver, gain_db_of(table, value, level, power_dbm))
    direction = "columns send to rows" if flipped else "rows send to columns"
    understood = f"{table.path}: read as a matrix of {level.name}, in which {direction}."
    if guessed:
        log.warning("%s To change that, name the quantity in its corner.", understood)
    else:
        log.info(understood)
    return readings


def _named_level(text: str) -> Column | None:
    found = words(text[:1000])
    phrases = {plain("".join(found[at : at + n])) for at in range(len(found)) for n in (1, 2)}
    named = [column for column in LEVELS if phrases & column.headings.keys()]
    return named[0] if len(named) == 1 else None
