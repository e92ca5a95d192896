"""Read `network.walls`: each wall's two ends, and its material or its loss."""

import math

import numpy as np

from common.errors import log
from common.tables.column import Column, plain
from common.tables.opening import open_table
from common.tables.table import Table
from common.wireless.floor.columns import MATERIAL, STOREY, WALL_ENDS, WALL_LOSS
from common.wireless.floor.layout import share_units, storey_of
from common.wireless.floor.obstacles import Walls
from common.wording import counted, name_hint

MAX_WALLS = 5_000
MATERIALS = {
    # 3GPP TR 38.901, Table 7.4.3-1.
    "concrete": (5.0, 4.0),
    "glass": (2.0, 0.2),
    "coated glass": (23.0, 0.3),
    # ITU-R P.2040 head-on, for 12 cm and 2.5 cm: the line through 2.4 and 5.2 GHz.
    "brick": (3.07, 0.179),
    "plasterboard": (0.6, 0.25),
    # COST 231's multi-wall model, below 2 GHz. Assumed above.
    "light": (3.4, 0.0),
    "heavy": (6.9, 0.0),
    "opening": (0.0, 0.0),
}
"""Each material's loss has a fixed part in dB, and a part in dB for each GHz of the carrier."""
_ALSO = {
    "drywall": "plasterboard",
    "gypsum": "plasterboard",
    "window": "glass",
    "beton": "concrete",
}
_WANTED = "the columns x1_m,y1_m,x2_m,y2_m, and material or loss_db"


def read_walls(path: str, encoding: str | None) -> Walls:
    def fits(table: Table) -> bool:
        return all(map(table.has, WALL_ENDS)) and table.has(MATERIAL, WALL_LOSS)

    table = open_table("network.walls", path, encoding, fits, _WANTED)
    table.take(*WALL_ENDS, MATERIAL, WALL_LOSS, STOREY)
    table.warn_of_ignored()
    walls: dict[tuple[float, ...], tuple[float, float, bool]] = {}
    rows = 0
    for rows, row in enumerate(table, 1):
        if rows == 1:
            share_units(table, WALL_ENDS, row)
        x1, y1, x2, y2 = (table.number(row[column], column) for column in WALL_ENDS)
        if (x1, y1) == (x2, y2):
            raise table.error("both ends of this wall are at the same place")
        storey = storey_of(table, row[STOREY]) if row.get(STOREY) else math.nan
        first, second = sorted([(x1, y1), (x2, y2)])
        loss = _loss(table, row)
        if walls.setdefault((*first, *second, storey), loss) != loss:
            raise table.error("this wall was already given, with another material or loss")
        if rows > MAX_WALLS:
            raise table.error(f"over the limit of {MAX_WALLS:,} walls")
    if not walls:
        raise table.error("no wall")
    if rows > len(walls):
        log.warning("%s repeats %s; each counts once.", path, counted(rows - len(walls), "wall"))
    places = np.array(list(walls))
    fixed_db, db_per_ghz, has_material = np.array(list(walls.values())).T
    ends_m = places[:, :4].reshape(-1, 2, 2)
    return Walls(ends_m, fixed_db, db_per_ghz, places[:, 4], has_material > 0)


def _loss(table: Table, row: dict[Column, str]) -> tuple[float, float, bool]:
    """Return a wall's loss as in `MATERIALS`, and whether it is from there. A given loss wins."""
    if row.get(WALL_LOSS) or MATERIAL not in row:
        if not 0 <= (loss_db := table.number(row[WALL_LOSS], WALL_LOSS)) <= 200:
            raise table.error(f"a wall's loss is from 0 to 200 dB, and not {loss_db:g}")
        return loss_db, 0.0, False
    known = {plain(name): loss for name, loss in MATERIALS.items()}
    material = plain(row[MATERIAL]).removesuffix("wall")
    if (loss := known.get(_ALSO.get(plain(row[MATERIAL]), material))) is None:
        hint = name_hint(row[MATERIAL], MATERIALS)
        raise table.error(
            f"the material {row[MATERIAL][:40]!r} is unknown: give its loss_db; {hint}"
        )
    return *loss, True
