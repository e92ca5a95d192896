"""Read a link file that gives each link's measured goodput in place of a gain, as iperf3 does."""

import re

import numpy as np

from common.arrays import Indices, Vector
from common.errors import InputError, log
from common.settings import Channel
from common.tables.numbers import split_quantity
from common.tables.table import Table
from common.wireless.floor.columns import OCCASIONS, RATE, RECEIVER, ROUND, SENDER
from common.wireless.floor.readings import Readings, extra_value
from common.wording import counted, si

MIN_RATE_BPS, MAX_RATE_BPS = 1.0, 100e9
_BYTES = re.compile(r"B(ps|/s)|(?i:byte)")
"""Units are matched in any case, so MB/s would otherwise pass for Mb/s, an eighth of it."""


def is_rates(table: Table) -> bool:
    return table.has(SENDER) and table.has(RECEIVER) and table.has(RATE)


def read_rates(table: Table, channel: Channel) -> Readings:
    """Read a table that has a row for each measurement of a link's goodput."""
    if channel.name == "survey":
        raise InputError(
            f"{table.path} holds rates, from which channel=survey cannot predict other links. "
            "Use channel=measured, or give RSSI"
        )
    table.take(SENDER, RECEIVER, RATE, *OCCASIONS)
    readings = Readings(table)
    rate_bps = readings.field("rate_bps", "d")
    rounds = readings.field("round", "q") if table.take(ROUND) else None
    table.warn_of_ignored()
    place = table.header.index(table.heading(RATE))
    for cells in (table.header, *table.below[:1]):  # the unit may stand in a row of its own
        if not split_quantity(unit := "".join(cells[place : place + 1]))[0]:
            _refuse_bytes(table, unit)
    for row in table:
        sender = readings.node(row[SENDER], SENDER)
        receiver = readings.node(row[RECEIVER], RECEIVER)
        if sender == receiver:
            readings.skipped["self-link"] += 1
            continue
        rate_bps.append(_rate_bps(table, row[RATE]))
        if rounds is not None:
            rounds.append(extra_value(table, row[ROUND], ROUND))
        readings.add(sender, receiver, np.nan)
    return readings


def _refuse_bytes(table: Table, text: str) -> None:
    if _BYTES.search(text):
        raise table.error(f"{text[:40]!r} counts bytes; give rates in bits, such as Mbit/s")


def _rate_bps(table: Table, cell: str) -> float:
    """Return a cell's rate, and refuse one that has no unit or cannot be true."""
    _refuse_bytes(table, cell)
    rate_bps, heading = table.number(cell, RATE) * 1e6, table.heading(RATE)
    if rate_bps < 0:
        raise table.error(f"{heading} is {cell}, which is negative; write 0 for a dead link")
    if rate_bps and RATE not in table.units and not split_quantity(cell)[1]:
        raise table.error(
            f"{heading} is {cell}, without a unit; name the column rate_mbps, rate_kbps or "
            "bits_per_second"
        )
    if rate_bps and not MIN_RATE_BPS <= rate_bps <= MAX_RATE_BPS:
        raise table.error(
            f"{heading} is {cell}, or {rate_bps:g} bit/s, which is not between "
            f"{si(MIN_RATE_BPS, 'bit/s')} and {si(MAX_RATE_BPS, 'bit/s')}; check its unit"
        )
    return rate_bps


def mean_rate_bps(readings: Readings, link: Indices) -> Vector:
    """Return each link's mean goodput, where `link` numbers the link of each reading.

    A reading of 0 counts too, because a stall takes as much time as any other sample.
    """
    samples = np.bincount(link)
    if repeated := int((samples > 1).sum()):
        averaged = counted(int(samples[samples > 1].sum()), "rate")
        links = counted(repeated, "link direction")
        log.info("%s: averaged %s of %s.", readings.table.path, averaged, links)
    return np.bincount(link, readings["rate_bps"]) / samples
