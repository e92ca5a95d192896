"""Turn a historian's long export, with a row for each tag and time, into a column per tag."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from common.arrays import Indices, Mask
from common.data.recordings import Texts
from common.data.recordings.cells import factorized
from common.data.recordings.sheet import TAG_HEADING, VALUE_HEADING, Sheet
from common.data.recordings.times import longest_step
from common.data.samples import FEW_CLASSES
from common.errors import InputError
from common.settings import Data
from common.tables.column import places_of, plain, tidy_name
from common.wording import counted, listed

_QUALITY = re.compile(r"(opc|data)?(quality|status|qualität|q)(code|flag)?|isgood|good|valid")
_GOOD = re.compile(r"good.*|ok|gut|valid|true|(19[2-9]|2[01]\d)(\.0)?")  # 192 to 219 are OPC's
_BAD = re.compile(r"bad.*|uncertain.*|invalid|false")
_MOST_CELLS = 20_000_000
_MOST_REPEATED = 0.25


def tag_and_value(sheet: Sheet) -> tuple[str, str] | None:
    """Return the tag column and the value column, if this is a long export.

    One of them may have any name, if no other column could be meant.
    """
    free = [name for name in sheet.free if not _QUALITY.fullmatch(plain(name))]
    tags = [name for name in free if TAG_HEADING.fullmatch(plain(name))]
    values = [name for name in free if VALUE_HEADING.fullmatch(plain(name))]
    if tags and values:
        return tags[0], values[0]
    if len(free) != 2 or not (tags or values) or sheet.time is None:
        return None
    (other,) = set(free) - {*tags[:1], *values[:1]}
    tag, value = (tags[0], other) if tags else (other, values[0])
    codes, names = factorized(sheet.columns[tag])
    changes = np.count_nonzero(np.diff(codes))
    share_times = len(np.unique(sheet.time)) < 0.8 * len(sheet)
    is_mixed = len(names) > 1 and (share_times or changes > len(sheet) / 2)
    return (tag, value) if is_mixed and not sheet.numbers(tag).is_numeric else None


def pivot(sheet: Sheet, tag: str, value: str, data: Data) -> set[str]:
    """Give each tag a column, and return the names in `data.ignore` that are tags.

    There is a row for each time of the most frequent tag.
    Other tags give their latest value, unless that is older than a gap of their own.
    """
    if sheet.time is None:
        raise InputError(f"{sheet.path} has tags and values, but no time; set data.time_column")
    target = sheet.find(data.target)
    cells, quality = _good_values(sheet, value)
    if others := [name for name in sheet.free if name not in (tag, value, quality)]:
        sheet.notes.append(f"left out {listed(others)}: in a long export, only tags are inputs")
    codes, texts = factorized(sheet.columns[tag])
    merged, names = factorized(np.array([tidy_name(text) for text in texts], object))
    ignored = {name: places_of(name, names) for name in data.ignore}
    unwanted = [place for places in ignored.values() for place in places]
    target_tags = places_of(data.target or "", names) if data.target else []

    rows = pd.DataFrame({"machine": sheet.machine, "tag": merged[codes], "time": sheet.time})
    rows = rows[~rows["tag"].isin(unwanted)]
    total = len(rows)
    rows = rows[sheet.columns[tag][rows.index] != ""].dropna().sort_values("time", kind="stable")
    repeated = rows.duplicated(keep="last")
    if repeated.mean() > _MOST_REPEATED:
        raise InputError(
            f"{sheet.path}: its tags have several values at the same time; "
            "if it holds several machines, set data.machine_column"
        )
    rows = rows[~repeated]
    tags = sorted(rows["tag"].unique(), key=names.__getitem__)
    machines = [own for _, own in rows.groupby("machine")]
    grids = [_grid(own, target_tags) for own in machines]
    if sum(map(len, grids)) * len(tags) > _MOST_CELLS:
        raise InputError(
            f"{sheet.path}: {len(tags):,} tags at the times of the most frequent one are over the "
            f"limit of {_MOST_CELLS:,} values; add some to data.ignore"
        )
    if not grids:
        raise InputError(f"{sheet.path}: no tag is left to learn from")
    pairs = zip(machines, grids, strict=True)
    sources = np.concatenate([_sources(own, grid, tags, cells) for own, grid in pairs])
    kept = np.concatenate([grid.index for grid in grids])

    columns = {names[code]: _taken(cells, sources[:, place]) for place, code in enumerate(tags)}
    if target:
        columns[target] = sheet.columns[target][kept]
    used = np.count_nonzero(np.bincount(sources[sources >= 0]))
    carried = np.count_nonzero(sources >= 0) - used
    if carried or used < total:
        sheet.notes.append(
            f"its tags were brought to common times: {counted(int(carried), 'value')} carried "
            f"forward, and {counted(total - int(used), 'row')} not used"
        )
    sheet.roles = set()
    sheet.keep(kept, columns)
    return {name for name, places in ignored.items() if places}


def _good_values(sheet: Sheet, value: str) -> tuple[Texts, str | None]:
    """Return the values, blank where their quality is not good, and the quality's column."""
    cells = sheet.columns[value]
    found = [name for name in sheet.free if _QUALITY.fullmatch(plain(name))]
    if not found:
        return cells, None
    quality = min(found, key=lambda name: "qualit" not in plain(name))
    codes, texts = factorized(sheet.columns[quality])
    counts = np.bincount(codes)
    is_good: Mask = np.array([bool(_GOOD.fullmatch(text.casefold())) for text in texts])
    commonest = counts.argmax()
    if not is_good.any() and not _BAD.fullmatch(texts[commonest].casefold()):
        is_good[commonest] = True  # such as 0, or an empty cell
    if is_good.all():
        return cells, quality
    bad = Counter({texts[place]: int(counts[place]) for place in np.flatnonzero(~is_good)})
    shown = listed((repr(text[:40]) for text, _ in bad.most_common()), 4)
    sheet.notes.append(
        f"{counted(bad.total(), 'value')} taken as missing, for the {quality} {shown}"
    )
    return _taken(cells, np.where(is_good[codes], np.arange(len(cells)), -1)), quality


def _grid(own: pd.DataFrame, target_tags: Sequence[int]) -> pd.Series:
    """Return the times of one machine's most frequent tag, by row.

    Of equally frequent tags it takes the last, by whose time the others have come.
    """
    tags = own.groupby("tag")["time"].agg(["size", "min"])
    if len(tags) > 1:  # a file to predict may lack the target
        tags = tags.drop(target_tags, errors="ignore")
    frequent = tags[tags["size"] >= 0.9 * tags["size"].max()]
    return own["time"][own["tag"] == frequent["min"].idxmax()]


def _sources(own: pd.DataFrame, grid: pd.Series, tags: Sequence[int], cells: Texts) -> Indices:
    """Return the row that has each value, or -1, with shape (times, tags)."""
    sources = np.full((len(grid), len(tags)), -1, np.intp)
    places = {code: place for place, code in enumerate(tags)}
    for code, times in own.groupby("tag")["time"]:
        rows, time = times.index.to_numpy(), times.to_numpy()
        limit = np.inf if _is_logged_on_change(cells[rows]) else longest_step(time)
        latest = pd.Series(rows, time).reindex(grid.to_numpy(), method="ffill", tolerance=limit)
        sources[:, places[code]] = latest.fillna(-1)
    return sources


def _is_logged_on_change(values: Texts) -> bool:
    """Say whether a tag is a state, which holds until its next row however late that is."""
    return bool((values[1:] != values[:-1]).all()) and len(set(values.tolist())) <= FEW_CLASSES


def _taken(cells: Texts, rows: Indices) -> Texts:
    taken = cells[rows]
    taken[rows < 0] = ""
    return taken
