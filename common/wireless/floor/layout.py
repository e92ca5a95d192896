"""Read a layout file: the machines' names, positions and equipment."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Matrix
from common.errors import InputError, log
from common.settings import Settings
from common.settings.wireless import MAX_NODES
from common.tables.column import Column, plain, tidy_name
from common.tables.numbers import NO_VALUE
from common.tables.opening import open_table
from common.tables.table import Table
from common.wireless.floor import ES, SERVER_NAME, Equipment, Floor
from common.wireless.floor.columns import (
    BATTERY_J,
    BATTERY_WH,
    CPU,
    LATITUDE,
    LENGTHS_M,
    LONGITUDE,
    NAMES,
    OF_A_LAYOUT,
    STOREY,
    UNIT,
    X,
    Y,
    Z,
)
from common.wording import listed, name_hint

_WANTED = (
    "the columns name,x_m,y_m (or id, mac; x and y in mm, cm or ft; latitude, longitude). "
    "Name others with 'network.columns={name: A, x: B, y: C}'"
)
EXTRAS = (CPU, BATTERY_J, BATTERY_WH, STOREY)
"""A layout may have these columns besides names and positions."""
_STOREY = re.compile(r"[-−+]?[0-4]?\d([.,]0+)?")
STOREY_HEIGHT_M = 4.0
"""This height is assumed for a storey, where a layout has storeys but no heights."""
# The length of a floor that is taken in silence, and of one that is taken at all.
_USUAL_M, _POSSIBLE_M = (1, 2_000), (0.1, 20_000)


def read_layout(settings: Settings, extras: Collection[Column] = EXTRAS) -> Floor | None:
    """Read `network.layout` as a floor, or return None if there is none.

    The ES is the row that `channel.server` names. Beside a link file, a row named ES will also do,
    and the ES may be the only row. `extras` are the optional columns to read.
    """
    path, headings = settings.network.layout, settings.network.columns or {}
    if not path:
        return None

    def fits(table: Table) -> bool:
        return table.assign(headings, OF_A_LAYOUT) and _is_layout(table)

    wanted = f"{listed(headings.values())} of network.columns, and " if headings else ""
    table = open_table("network.layout", path, settings.file_encoding, fits, wanted + _WANTED)
    server, has_links = tidy_name(settings.channel.servers[0]), settings.channel.from_file
    has_xy = table.has(X) and table.has(Y)
    axes = table.take(*((X, Y) if has_xy else (LONGITUDE, LATITUDE)), Z)
    namers, unit = table.take(*NAMES), table.take(UNIT)
    # Of several columns that could name the nodes, the one that names the ES.
    has_server = (c for c in namers if any(tidy_name(row[c]) == server for row in table))
    namer = next(has_server, namers[0]) if namers[1:] else namers[0]
    taken = table.take(*extras)
    if STOREY in taken and not all(_STOREY.fullmatch(row[STOREY]) for row in table):
        heading = table.heading(STOREY)
        log.warning("%s: %s is no storey's number in some row, so no slab counts.", path, heading)
        taken.remove(STOREY)
    table.warn_of_ignored([namer, *axes, *unit, *taken])
    positions = _read_positions(table, namer, axes)

    if has_links and server not in positions and SERVER_NAME in positions:
        server = SERVER_NAME
    check_server(f"{table.path}, lines 1-{table.line}: no row", server, positions)
    server_position = positions.pop(server)
    if not positions and not has_links:
        raise table.error(f"no node besides the {SERVER_NAME}")
    position_m = np.array([*positions.values(), server_position], float)
    if not has_xy:
        position_m[:, :2] = _east_and_north_m(position_m[:, 0], position_m[:, 1])
    equipment = _read_equipment(table, namer, server) if set(taken) - {STOREY} else {}
    floor = Floor(tuple(positions), position_m, equipment)
    if STOREY in taken:
        by_name = {table.name(row[namer], namer): storey_of(table, row[STOREY]) for row in table}
        storey = np.array([by_name[name] for name in (*positions, server)])
        floor = replace(floor, storey=storey)
        if Z not in axes and np.ptp(storey):
            log.info("%s has no heights: taking %g m for a storey.", path, STOREY_HEIGHT_M)
            position_m[:, 2] = STOREY_HEIGHT_M * (storey - storey.min())
    if positions:
        _check_extent(table.path, floor.names, position_m, has_xy)
    return floor


def storey_of(table: Table, cell: str) -> float:
    if not _STOREY.fullmatch(cell):
        raise table.error(f"{table.heading(STOREY)} is {cell[:40]!r}, which is no storey's number")
    return table.number(cell, STOREY)


def _is_layout(table: Table) -> bool:
    pairs = ((X, Y), (LONGITUDE, LATITUDE))
    return table.has(*NAMES) and any(all(map(table.has, pair)) for pair in pairs)


def _read_positions(table: Table, namer: Column, axes: list[Column]) -> dict[str, list[float]]:
    positions: dict[str, list[float]] = {}
    for row in table:
        if not positions:  # the file has now said all that it will of its units
            share_units(table, [axis for axis in axes if axis in (X, Y, Z)], row)
        name = table.name(row[namer], namer)
        if row.get(Z) == "":
            raise table.error(
                f"{table.heading(Z)} is empty; give the antenna's height, or remove the column"
            )
        unit = row[UNIT] if plain(row.get(UNIT, "")) in LENGTHS_M else ""
        position = [0.0, 0.0, 0.0]
        for place, axis in enumerate(axes):
            takes_unit = axis in (X, Y, Z) and row[axis]
            position[place] = table.number(row[axis] + unit if takes_unit else row[axis], axis)
        if LATITUDE in axes and (abs(position[0]) > 360 or abs(position[1]) > 90):
            raise table.error("longitude and latitude must be decimal degrees; are they swapped?")
        if positions.setdefault(name, position) != position:
            raise table.error(f"{name!r} already has another position")
        if len(positions) > MAX_NODES + 1:
            raise table.error(f"over the limit of {MAX_NODES} nodes")
    return positions


def _read_equipment(table: Table, namer: Column, server: str) -> dict[str, Equipment]:
    if table.has(BATTERY_J) and table.has(BATTERY_WH):
        raise InputError(f"{table.path} has both battery_j and battery_wh; keep one")
    found: dict[str, Equipment] = {}
    for row in table:
        if (name := table.name(row[namer], namer)) != server:
            cpu = row.get(CPU, "")
            own = Equipment(None if cpu.casefold() in NO_VALUE else cpu, _battery_j(table, row))
            if found.setdefault(name, own) != own:
                raise table.error(f"{name!r} already has another cpu or battery")
    return found


def _battery_j(table: Table, row: dict[Column, str]) -> float | None:
    column, size_j = (BATTERY_WH, 3600) if BATTERY_WH in row else (BATTERY_J, 1)
    if not (cell := row.get(column, "")):
        return None
    if plain(cell) == "mains":
        return math.inf
    if not any(map(str.isdigit, cell)) or (amount := table.number(cell, column)) <= 0:
        raise table.error(
            f"{table.heading(column)} is {cell[:40]!r}; give a capacity above 0, or mains, "
            "or leave it empty for battery.capacity_j"
        )
    return amount * size_j


def share_units(table: Table, axes: Sequence[Column], row: dict[Column, str]) -> None:
    """Give each axis that has no unit the unit of x or y, or else metres."""
    if plain(row.get(UNIT, "")) in LENGTHS_M:
        return
    bare = [a for a in axes if a not in table.units and row[a][-1:].isdigit()]
    if bare:
        unit = next(filter(None, (table.units.get(axis) for axis in axes if axis is not Z)), None)
        table.units |= dict.fromkeys(bare if unit else (), unit or "")
        headings = listed(map(table.heading, bare))
        log.info("%s gives no unit for %s: taking %s.", table.path, headings, unit or "metres")


def _east_and_north_m(longitude: Matrix, latitude: Matrix) -> Matrix:
    """Convert degrees to metres east and north of the ES, on the WGS 84 ellipsoid."""
    from pymap3d import geodetic2enu

    east_m, north_m, _ = geodetic2enu(latitude, longitude, 0, latitude[ES], longitude[ES], 0)
    return np.stack([east_m, north_m], axis=1)


def check_server(nothing: str, server: str, names: Collection[str]) -> None:
    """Raise InputError unless `server` is among `names`, and no other node is named ES.

    `nothing` begins the message for a missing server, as in "floor.csv: no row".
    """
    if server not in names:
        hint = name_hint(server, names)
        raise InputError(f"{nothing} is named {server!r}; set channel.server to the ES ({hint})")
    if server != SERVER_NAME and SERVER_NAME in names:
        raise InputError(
            f"{nothing.rpartition(': ')[0]}: channel.server={server} conflicts with the node named "
            f"{SERVER_NAME}, a name kept for the edge server. Rename it, or drop channel.server"
        )


def extent(position_m: Matrix) -> str:
    """Describe the floor's length and width in words, such as "96 m by 40 m"."""
    sides_m = np.ptp(position_m[:, :2], axis=0)
    if 0 < max(sides_m) < 0.1:
        return " by ".join(f"{side_m * 1e3:.4g} mm" for side_m in sides_m)
    if max(sides_m) >= 1e4:
        return " by ".join(f"{side_m / 1e3:.4g} km" for side_m in sides_m)
    return " by ".join(f"{side_m:.4g} m" for side_m in sides_m)


def _check_extent(path: str, names: tuple[str, ...], position_m: Matrix, has_xy: bool) -> None:
    """Warn of a floor of unlikely size, and refuse an impossible one. Its unit may be wrong."""
    length_m, height_m = np.ptp(position_m[:, :2], axis=0).max(), np.ptp(position_m[:, 2])
    if height_m > max(_USUAL_M[1] / 10, 2 * length_m):
        raise InputError(
            f"{path}: its heights span {height_m:g} m on a floor of {extent(position_m)}. "
            "If they are millimetres or centimetres, name the column z_mm or z_cm"
        )
    if _USUAL_M[0] <= length_m <= _USUAL_M[1] or (not length_m and height_m):
        return
    if not has_xy or not length_m:
        away_m = np.linalg.norm(position_m - np.median(position_m, axis=0), axis=1)
        cause = f"Check the position of {(*names, SERVER_NAME)[away_m.argmax()]}"
    elif length_m < _USUAL_M[0]:
        cause = (
            "If these are degrees, name the columns longitude and latitude; "
            "if kilometres, x_km and y_km"
        )
    else:
        cause = (
            f"If these are millimetres ({length_m / 1e3:.3g} m long), name the columns x_mm and "
            f"y_mm; if centimetres ({length_m / 100:.3g} m), x_cm and y_cm"
        )
    message = f"{path}: the floor measures {extent(position_m)}. {cause}"
    if length_m and not _POSSIBLE_M[0] <= length_m <= _POSSIBLE_M[1]:
        raise InputError(message)
    log.warning("%s.", message)
