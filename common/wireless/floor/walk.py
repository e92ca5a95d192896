"""Read a walk: a survey with a row for each place, and a column of RSSI for each access point."""

import math
import re
from collections import Counter
from collections.abc import Collection

from common.errors import InputError, log
from common.settings import Channel
from common.tables.column import Column, plain, tidy_name
from common.tables.numbers import NO_VALUE, SIGNS
from common.tables.table import Table
from common.wireless.floor.columns import NAMES, OCCASIONS, RSSI, STOREY, TX_POWER, X, Y, Z
from common.wireless.floor.layout import share_units, storey_of
from common.wireless.floor.readings import Readings, gain_db_of, transmit_power_dbm
from common.wording import counted, listed

_UNHEARD = (0, 100)
_LEVEL = re.compile(r"-[1-9]\d")
_LEVEL_WORDS = re.compile(r"^rssi?|(rssi?)?(dbm)?$")


def is_walk(table: Table) -> bool:
    """Tell whether a table is a walk. A layout has x and y too, and may share its workbook."""
    axes = {heading for axis in (X, Y, Z) for heading in axis.headings}
    cells = (
        cell.translate(SIGNS)
        for row in table.below
        for heading, cell in zip(table.header, row, strict=False)
        if plain(heading) not in axes
    )
    return table.has(X) and table.has(Y) and any(map(_LEVEL.match, cells))


def read_walk(table: Table, channel: Channel, placed: Collection[str]) -> Readings:
    """Read each place's RSSI from each access point.

    `placed` are the names in the layout. If there is a layout, an access point needs a place in it.
    """
    readings = Readings(table)
    readings.are_samples = True
    power_dbm = transmit_power_dbm(readings, RSSI, channel)
    taken = table.take(X, Y, Z, STOREY, *NAMES, *OCCASIONS, TX_POWER)
    others = [heading for heading in table.header if heading not in map(table.heading, taken)]
    columns = _access_points(table, others, [*placed, *channel.servers], bool(placed))
    table.warn_of_ignored()
    readings.access_points = list(columns)
    senders = {readings.node(name, column): column for name, column in columns.items()}

    axes, unheard = [axis for axis in (X, Y, Z) if axis in taken], Counter[str]()
    for row in table:
        if not readings.spots:
            share_units(table, axes, row)
        place = [table.number(row[axis], axis) if axis in row else math.nan for axis in (X, Y, Z)]
        place.append(storey_of(table, row[STOREY]) if STOREY in row else math.nan)
        name = _name(place, readings.spots)
        readings.spots.setdefault(name, place)
        receiver = readings.node(name, X)
        sent_dbm = table.number(row[TX_POWER], TX_POWER) if power_dbm is None else power_dbm
        for sender, column in senders.items():
            cell, gain_db = row[column], -math.inf
            if cell.casefold() in (*NO_VALUE, "-inf") or table.number(cell, column) in _UNHEARD:
                unheard[repr(cell) if cell else "an empty cell"] += 1
            else:
                gain_db = gain_db_of(table, table.number(cell, column), RSSI, sent_dbm)
            readings.add(sender, receiver, gain_db)
    news = f"{counted(len(readings.spots), 'place')} and {counted(len(columns), 'access point')}"
    if unheard:
        news += f"; {listed(unheard)} means not heard ({counted(unheard.total(), 'time')})"
    log.info("%s: read as a walk, with %s.", table.path, news)
    return readings


def _name(place: list[float], spots: dict[str, list[float]]) -> str:
    """Name a place by its x and y, and also by height and storey if another place shares those."""
    name = f"({place[0]:.8g}, {place[1]:.8g})"
    if name in spots and str(spots[name]) != str(place):
        return f"({', '.join(f'{value:.8g}' for value in place if not math.isnan(value))})"
    return name


def _access_points(
    table: Table, headings: list[str], known: Collection[str], needs_place: bool
) -> dict[str, Column]:
    """Find the columns that hold an access point's RSSI, by the name of that access point."""
    with_levels = {
        heading
        for cells in table.cells()
        for heading, cell in zip(table.header, cells, strict=True)
        if _LEVEL.match(cell.translate(SIGNS))
    }
    names, found = {plain(name): tidy_name(name) for name in known}, {}
    for heading in filter(plain, headings):
        name = names.get(plain(heading)) or names.get(_LEVEL_WORDS.sub("", plain(heading)))
        if name or (heading in with_levels and not needs_place):
            found[name or tidy_name(heading)] = Column(heading, units=RSSI.units)
    if not with_levels.intersection(column.name for column in found.values()):
        cure = "named as in network.layout" if needs_place else "in dBm"
        raise InputError(
            f"{table.path} has places, but no column of RSSI for an access point, {cure}; "
            "a list of links needs from and to, or channel.columns"
        )
    table.take(*found.values())
    return found
