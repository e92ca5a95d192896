"""Read a floor's files as an earlier release did, so that its runs resume under their physics."""

from collections.abc import Iterator

import numpy as np

from common.settings import Settings
from common.tables.column import Column
from common.tables.opening import open_table
from common.tables.table import Table
from common.tables.text import text_as_stored
from common.wireless.floor import SERVER_NAME, Floor
from common.wireless.floor.layout import read_layout
from common.wireless.floor.links_file import assemble, trace_of
from common.wireless.floor.readings import ALWAYS, Readings, is_list, is_matrix
from common.wireless.floor.trace import Trace
from common.wireless.site import FloorReader, read_files

_LAYOUT = tuple(map(Column, ("name", "x_m", "y_m", "z_m")))
_LINKS = tuple(map(Column, ("from", "to", "gain_db", "round")))
_K7 = tuple(map(Column, ("src", "dst", "mean_rssi")))


def floor_reader(format_version: int) -> FloorReader:
    """Return the reader that `load_site` needs for a run folder of this format."""
    return {1: _read_format1, 2: _read_format2}.get(format_version, read_files)


def _read_format2(settings: Settings) -> tuple[Floor | None, Trace | None]:
    """Read the files without a layout's equipment and storeys, walks, or a cell's percent sign."""

    def fits(table: Table) -> bool:
        return is_list(table) or is_matrix(table)

    channel, floor = settings.channel, read_layout(settings, extras=())
    if not channel.file:
        return floor, None
    encoding = settings.file_encoding
    table = open_table(
        "channel.file", channel.file, encoding, fits, "links", cell_text=text_as_stored
    )
    return floor, trace_of(table, channel, floor.names if floor else ())


def _read_format1(settings: Settings) -> tuple[Floor | None, Trace | None]:
    """Read the files with one name for each column, and without delivery ratios.

    Format 1 also took a layout's ES before `channel.server`, and let a dead direction borrow the
    reverse gain.
    """
    floor = _layout(settings) if settings.network.layout else None
    return floor, _trace(settings) if settings.channel.file else None


def _kind(table: Table) -> tuple[Column, ...]:
    """Return the columns of a format 1 link file. A K7 trace has JSON as its title."""
    return _K7 if table.title.lstrip().startswith("{") else _LINKS


def _rows(table: Table, columns: tuple[Column, ...]) -> Iterator[list[str]]:
    table.take(*columns)
    return ([row.get(column, "") for column in columns] for row in table)


def _layout(settings: Settings) -> Floor:
    def fits(table: Table) -> bool:
        return all(map(table.has, _LAYOUT[:3]))

    path = str(settings.network.layout)
    table = open_table("network.layout", path, settings.file_encoding, fits, "name,x_m,y_m")
    positions = {
        table.name(name, _LAYOUT[0]): [table.number(cell or "0", _LAYOUT[1]) for cell in cells]
        for name, *cells in _rows(table, _LAYOUT)
    }
    server = positions.pop(SERVER_NAME if SERVER_NAME in positions else settings.channel.servers[0])
    return Floor(tuple(positions), np.array([*positions.values(), server], float))


def _trace(settings: Settings) -> Trace:
    def fits(table: Table) -> bool:
        return all(map(table.has, _kind(table)[:3]))

    channel = settings.channel
    table = open_table("channel.file", str(channel.file), settings.file_encoding, fits, "links")
    columns, readings = _kind(table), Readings(table)
    readings.are_samples = columns is _K7
    power_dbm = (channel.tx_power_dbm or 0) if readings.are_samples else 0
    for sender, receiver, level, *round_ in _rows(table, columns):
        one, other = readings.node(sender, columns[0]), readings.node(receiver, columns[1])
        if level:
            readings.add(one, other, table.number(level, columns[2]) - power_dbm)
            number = table.number(round_[0], columns[3]) if any(round_) else ALWAYS
            readings.field("round", "q").append(int(number))
    return assemble(readings, channel)
