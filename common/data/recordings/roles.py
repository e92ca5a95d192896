"""Find the columns that are no readings: the machine, the time and a record's number."""

import re

import numpy as np
import pandas as pd

from common.arrays import Indices, Vector
from common.data.recordings import SWITCHES
from common.data.recordings.cells import factorized
from common.data.recordings.sheet import TAG_HEADING, VALUE_HEADING, Sheet
from common.data.recordings.times import look_like_dates, seconds_of
from common.errors import InputError
from common.tables.column import folded, plain, tidy_name, words
from common.wireless.floor.columns import DATE, TIME
from common.wording import counted

_MACHINE = re.compile(
    r"(machine|unit|asset|engine|device|equipment|maschine|anlage)(id|no|nr|num|number|name)?"
    r"|(turbine|pump|motor|robot|vehicle)(id|no|nr|number|name)"
)
_MAYBE_MACHINE = re.compile(r"id|serial(no|nr|number)?")
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "epoch", "ts", "cycle", "cycles", "elapsed"}
_PARTS_OF_TIME = {"hour", "minute", "second", "ms", "millis", "millisecond", "day", "month", "year"}
_ID_WORDS = {"id", "no", "nr", "number", "uid", "udi"}
_LEAST_ROWS_A_MACHINE = 5
_LEAST_STEPS = 20
_EPOCH_S = 1e9  # since 2001


def _words(heading: str) -> list[str]:
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)) or [""]


def is_named_as_time(heading: str) -> bool:
    """Say whether a heading names a time, which is never an input. T may be a temperature."""
    return heading == "t" or plain(heading) in {*TIME.headings, *DATE.headings} - {"t"}


def is_identifier(sheet: Sheet, name: str) -> bool:
    """Say whether a column numbers the records, and so is no input."""
    if re.fullmatch(r"|index|unnamed\d+", plain(name)):
        return True
    named_so = _words(name)[-1] in _ID_WORDS or "serial" in _words(name)
    return named_so and name != "NO" and sheet.numbers(name).are_whole  # NO is a gas


def is_time(sheet: Sheet, name: str) -> bool:
    """Say whether a column is a time. Numbers must also count up, as a cycle_time is a reading."""
    if is_named_as_time(name) or look_like_dates(sheet.columns[name]):
        return True
    if not (_TIME_WORDS.intersection(_words(name)) or _words(name)[1:][-1:] == ["at"]):
        return False
    values = sheet.numbers(name).values
    steps = sheet.steps(values)
    if _is_epoch(values) or (plain(name) in ("cycle", "cycles") and _runs_one_way(steps)):
        return True
    return len(steps) > 0 and (steps > 0).mean() >= 0.8


def _is_epoch(values: Vector) -> bool:
    return bool((values >= _EPOCH_S).mean() > 0.5)


def _runs_one_way(steps: Vector) -> bool:
    return bool(max((steps > 0).sum(), (steps < 0).sum()) >= 0.8 * np.count_nonzero(steps))


def only_counts_up(sheet: Sheet, values: Vector) -> bool:
    """Say whether the values only rise, or only fall, within each machine."""
    steps = sheet.steps(values)
    return len(steps) >= _LEAST_STEPS and bool((steps > 0).all() or (steps < 0).all())


def _as_labels(sheet: Sheet, name: str) -> Indices | None:
    """Return a code for each row, if the column's few values could be the names of machines."""
    codes, texts = factorized(sheet.columns[name])
    if len(texts) > max(len(sheet) / _LEAST_ROWS_A_MACHINE, 1):
        return None
    numbers = sheet.numbers(name)
    is_switch = any(text.casefold() in SWITCHES for text in texts)
    return None if is_switch or (numbers.is_numeric and not numbers.are_whole) else codes


def likely_machine_column(sheet: Sheet) -> str | None:
    """Return the column whose heading and values suggest that it names the machine, if any."""
    tags = [name for name in sheet.free if TAG_HEADING.fullmatch(plain(name))]
    names = [name for name in sheet.free if _MACHINE.fullmatch(plain(name))]
    doubtful = [name for name in sheet.free if _MAYBE_MACHINE.fullmatch(plain(name))]
    if any(VALUE_HEADING.fullmatch(plain(name)) for name in sheet.free):  # it may be a tag's id
        doubtful = []
    for name in [*names, *doubtful]:
        codes = _as_labels(sheet, name)
        if codes is None or (name in doubtful and not codes.any()):
            continue
        if plain(name) == "unit" and tags:  # it may be each tag's unit of measurement
            tag_codes, _ = factorized(sheet.columns[tags[0]])
            if pd.Series(codes).groupby(tag_codes).nunique().max() == 1:
                continue
        return name
    return None


def take_machines(sheet: Sheet, name: str) -> None:
    """Take this column for each row's machine, and drop the rows in which it is empty."""
    sheet.roles.add(name)
    if blank := int((sheet.columns[name] == "").sum()):
        sheet.notes.append(f"left out {counted(blank, 'row')} in which {name} is empty")
        sheet.keep(sheet.columns[name] != "")
    codes, texts = factorized(sheet.columns[name])
    spellings: dict[str, str] = {}
    names = [spellings.setdefault(folded(tidy_name(text)), tidy_name(text)) for text in texts]
    merged, sheet.machines = factorized(np.array(names, object))
    sheet.machine = merged[codes]


def take_time(sheet: Sheet, chosen: str | None) -> None:
    """Take the time from `chosen`, or else from the likeliest column.

    A date and a time of day in two columns are joined.
    """
    times = [name for name in sheet.free if is_time(sheet, name)]
    dates = [name for name in times if look_like_dates(sheet.columns[name])]
    times.sort(key=lambda name: (name not in dates, not is_named_as_time(name)))
    for name in [chosen] if chosen else times:
        names, stamps = [name], sheet.columns[name]
        if name in dates:
            names = _with_its_other_half(sheet, name, [*dates, *times])
            if names[1:]:
                stamps = sheet.columns[names[0]] + " " + sheet.columns[names[1]]
            time = seconds_of(stamps)
        else:
            time = sheet.numbers(name).values
            if not (chosen or _is_epoch(time) or _runs_one_way(sheet.steps(time))):
                continue
        if np.isnan(time).mean() < 0.5:
            sheet.time, sheet.stamps, sheet.clock = time, stamps, " and ".join(names)
            sheet.roles.update(names)
            if name not in dates and not (chosen or is_named_as_time(name)):
                sheet.notes.append(f"{name} is a counter: it gives the order, and is no input")
            return
        if chosen:
            raise InputError(
                f"{sheet.path}: data.time_column={name} holds neither dates nor numbers, "
                f"but {str(stamps[0])[:40]!r}"
            )
    if times:
        sheet.notes.append(
            f"{times[0]} gives no order of time, so the rows stay in the order of the file, and "
            "gaps go unnoticed; see data.time_column"
        )


def _with_its_other_half(sheet: Sheet, name: str, others: list[str]) -> list[str]:
    def first(column: str) -> str:
        return next((cell for cell in sheet.columns[column][:100].tolist() if cell), "")

    clocks = [n for n in others if re.match(r"\d{1,2}(:\d\d|\.\d\d\.\d\d$)", first(n))]
    days = [n for n in others if look_like_dates(sheet.columns[n]) and ":" not in first(n)]
    clocks = [n for n in clocks if ":" in first(n) or plain(n) in TIME.headings]
    days = [n for n in days if n not in clocks]
    return [days[0], clocks[0]] if days and clocks and name in (days[0], clocks[0]) else [name]


def check_for_a_fleet(sheet: Sheet, window: int) -> None:
    """Refuse a file in which a column of an unknown name seems to tell machines apart."""
    for name in sheet.free:
        if _PARTS_OF_TIME.intersection(_words(name)) or is_time(sheet, name):
            continue
        codes = _as_labels(sheet, name)
        if codes is None or not codes.any():
            continue
        if _take_turns(sheet, codes):
            sign, would_mix = f"each {sheet.clock} comes once for each {name}", True
        elif counter := _restarting_counter(sheet, codes):
            sign, would_mix = f"{counter} begins anew with each {name}", counter != sheet.clock
        else:
            continue
        advice = (
            f"{sign}, so it seems to hold several machines. Set data.machine_column={name}; "
            "or, if it is one machine, add that column to data.ignore"
        )
        if would_mix and window > 1:
            raise InputError(f"{sheet.path}: {advice}")
        sheet.notes.append(advice)
        return


def _take_turns(sheet: Sheet, codes: Indices) -> bool:
    if sheet.time is None:
        return False
    rows = pd.DataFrame({"time": sheet.time, "code": codes})
    share_a_time = rows.duplicated("time", keep=False).mean() > 0.8
    return bool(share_a_time and rows.duplicated().mean() < 0.01)


def _restarting_counter(sheet: Sheet, codes: Indices) -> str | None:
    changes = np.diff(codes) != 0
    if changes.sum() != codes.max():  # some value comes back
        return None
    counters = {name: sheet.numbers(name).values for name in sheet.free}
    if sheet.time is not None:
        counters = {sheet.clock: sheet.time} | counters
    for name, values in counters.items():
        steps = np.diff(values)
        if (steps[~changes] > 0).all() and (steps[changes] < 0).all():
            return name
    return None
