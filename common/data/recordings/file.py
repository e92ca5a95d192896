"""Read one file into a recording for each machine in it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from common.arrays import Indices, Vector
from common.data.recordings import (
    FILE_LABEL,
    FOLDER_LABEL,
    FileFacts,
    Inputs,
    NoRecording,
    Recording,
    Size,
    Texts,
    historian,
    roles,
    times,
)
from common.data.recordings.cells import factorized, likely_codes
from common.data.recordings.names import without_suffix
from common.data.recordings.sheet import Sheet, read_sheet
from common.data.samples import FEW_CLASSES
from common.errors import InputError
from common.settings import Data
from common.tables.column import folded, tidy_name
from common.tables.numbers import NO_LABEL
from common.tables.table import MAX_NAME_LENGTH
from common.wording import counted, listed, name_hint

_NOTICEABLY_MISSING = 0.2


def read_file(
    path: Path, data: Data, encoding: str | None, size: Size, inputs: Inputs | None
) -> list[Recording]:
    """Return the file's recordings. With `inputs`, read only those columns, to predict from."""
    needed = [] if data.target in (None, FILE_LABEL, FOLDER_LABEL) else [str(data.target)]
    sheet = read_sheet(path, data, encoding, size, sum(inputs, ()) if inputs else needed)
    if not len(sheet):
        return []
    ignored = _take_roles(sheet, data, inputs)
    if inputs:
        target = np.zeros(len(sheet))
        numeric, named = (_required(sheet, names) for names in inputs)
    else:
        target = _target(sheet, data)
        numeric, named = _choose_inputs(sheet)
    numbers = {name: _readings(sheet, name) for name in numeric}
    categories = {name: _names(sheet, name) for name in named}
    _note_giveaways(sheet, categories, target)

    by_machine = _rows_in_order(sheet)
    units = {name: sheet.numbers(name).unit for name in numeric}
    facts = FileFacts(sheet.size, ignored, sheet.clock, units, tuple(sheet.notes))
    whole = Recording(numbers, categories, target, np.zeros(len(sheet), int), sheet.stamps, facts)
    return [
        replace(whole[rows], segment_id=segment_id, machine=machine)
        for machine, (rows, segment_id) in by_machine.items()
    ]


def _take_roles(sheet: Sheet, data: Data, inputs: Inputs | None) -> frozenset[str]:
    """Find the machine and the time, and give each tag a column.

    The result is the names in `data.ignore` that the file has.
    """
    machine, time = sheet.find(data.machine_column), sheet.find(data.time_column)
    for key, found in (("machine_column", machine), ("time_column", time)):
        name = getattr(data, key)
        if name and not (found or inputs):
            hint = name_hint(name, list(map(repr, sheet.columns))).replace('"', "")
            raise NoRecording(f"{sheet.path} lacks the column data.{key}={name}; {hint}")
    sheet.roles.update(filter(None, [sheet.find(data.target), machine, time]))
    met = {name: sheet.find(name) for name in data.ignore}
    sheet.roles.update(filter(None, met.values()))
    ignored = {name for name, found in met.items() if found}

    if machine := machine or roles.likely_machine_column(sheet):
        roles.take_machines(sheet, machine)
        if not len(sheet):
            raise InputError(f"{sheet.path}: {machine} is empty in every row")
        if not (data.machine_column or inputs):
            sheet.notes.append(f"{machine} is taken to name the machine, and is no input")
    roles.take_time(sheet, time)
    has_inputs = inputs and all(map(sheet.find, inputs.numbers))
    long = None if has_inputs else historian.tag_and_value(sheet)
    if long:
        ignored |= historian.pivot(sheet, *long, data)
        sheet.roles.update(filter(None, [sheet.find(data.target)]))
    elif not (machine or inputs):
        roles.check_for_a_fleet(sheet, data.window)
    return frozenset(ignored)


def _required(sheet: Sheet, names: tuple[str, ...]) -> list[str]:
    if lacking := [name for name in names if not sheet.find(name)]:
        raise InputError(f"{sheet.path} lacks {listed(lacking)}, which the model takes as input")
    return [str(sheet.find(name)) for name in names]


def _choose_inputs(sheet: Sheet) -> tuple[list[str], list[str]]:
    """Return the input columns that hold numbers, and those that hold a few names."""
    numeric, named, left_out = [], [], []
    for name in sheet.free:
        if roles.is_time(sheet, name):
            left_out.append(f"{name} (a time)")
        elif roles.is_identifier(sheet, name):
            left_out.append(f"{name} (an identifier)")
        elif sheet.numbers(name).is_numeric:
            numeric.append(name)
            if roles.only_counts_up(sheet, sheet.numbers(name).values):
                sheet.notes.append(
                    f"the input {name} only runs one way, and may tell the model where in the "
                    "recording it is; see data.time_column and data.ignore"
                )
        elif not sheet.numbers(name).words:
            left_out.append(f"{name} (no readings)")
        elif len(set(sheet.columns[name].tolist())) <= min(FEW_CLASSES, len(sheet) / 2):
            named.append(name)
        else:
            left_out.append(f"{name} (text of many kinds)")
    if left_out:
        sheet.notes.append(f"left out {listed(left_out, 50)}")
    return numeric, named


def _readings(sheet: Sheet, name: str) -> Vector:
    numbers = sheet.numbers(name)
    if numbers.doubt:
        sheet.notes.append(f"{name} {numbers.doubt}")
    if count := numbers.unread.total():
        share = count / len(sheet)
        cure = ", so consider data.ignore" if share > _NOTICEABLY_MISSING else ""
        note = f"{name} is missing in {count:,} of {counted(len(sheet), 'row')}"
        if share >= 0.01:
            note += f" ({share:.0%}){cure}"
        texts = [repr(text[:40]) for text, _ in numbers.unread.most_common() if text]
        sheet.notes.append(f"{note}: {listed(texts, 4)}" if texts else note)
    if codes := likely_codes(numbers.values):
        shown = listed(f"'{code:g}'" for code in codes)
        sheet.notes.append(
            f"{name} has {shown}, far from its other readings; "
            "if that means no reading, list it in data.missing"
        )
    return numbers.values


def _names(sheet: Sheet, name: str) -> Texts:
    """Return a column as tidy names, with "" where a cell says that it has no value."""
    codes, texts = factorized(sheet.columns[name])
    names = []
    for text in texts:
        is_error = text.startswith("#") and (text.endswith(("!", "?")) or text in ("#N/A", "#NV"))
        is_missing = is_error or folded(text) in NO_LABEL or text in sheet.missing
        names.append("" if is_missing else tidy_name(text)[:MAX_NAME_LENGTH])
    return np.array(names, np.dtypes.StringDType())[codes]


def _target(sheet: Sheet, data: Data) -> NDArray[Any]:
    if data.target is None:
        return np.zeros(len(sheet))
    if data.target == FILE_LABEL:
        return np.full(len(sheet), without_suffix(sheet.path.name))
    if data.target == FOLDER_LABEL:
        return np.full(len(sheet), tidy_name(sheet.path.absolute().parent.name))
    name = sheet.find(data.target)
    if name is None:
        hint = name_hint(data.target, list(sheet.columns), 20)
        raise NoRecording(f"{sheet.path} has no column or tag data.target={data.target}; {hint}")
    numbers = sheet.numbers(name)
    if numbers.distinct > FEW_CLASSES or (numbers.distinct and not numbers.words):
        return _readings(sheet, name)
    names = np.array(_names(sheet, name).tolist())
    if blank := int((names == "").sum()):
        sheet.notes.append(f"{name} is missing in {blank:,} of {counted(len(sheet), 'row')}")
    return names


def _note_giveaways(sheet: Sheet, categories: dict[str, Texts], target: NDArray[Any]) -> None:
    """Note each input that reveals the target, such as a failure's kind beside its flag."""
    labels, classes = pd.factorize(target)
    for name, cells in categories.items() if len(classes) > 1 else ():
        if pd.Series(labels).groupby(factorized(cells)[0]).nunique().max() == 1:
            sheet.notes.append(f"the input {name} gives the target away; see data.ignore")


def _rows_in_order(sheet: Sheet) -> dict[str, tuple[Indices, Indices]]:
    """Return each machine's rows in time order, and their segment ids."""
    found, moved, set_back = {}, False, 0
    for machine, rows in pd.Series(sheet.machine).groupby(sheet.machine).indices.items():
        segment_id = np.zeros(len(rows), int)
        if sheet.time is not None:
            time = pd.Series(sheet.time[rows]).ffill().bfill().fillna(0).to_numpy()
            order = times.in_order(time)
            rows, segment_id = rows[order], times.segment_ids(time[order])
            moved |= bool((np.diff(order) < 0).any())
            set_back += int((np.diff(time[order]) < 0).sum())
        found[sheet.machines[machine]] = rows, segment_id
    unknown = 0 if sheet.time is None else int(np.isnan(sheet.time).sum())
    if unknown:
        sheet.notes.append(
            f"{sheet.clock} cannot be read in {counted(unknown, 'row')}, kept in the file's order"
        )
    if moved:
        sheet.notes.append(f"the rows were put in order of {sheet.clock}, the oldest first")
    if set_back:
        sheet.notes.append(
            f"{sheet.clock} runs backwards in {counted(set_back, 'place')}, and no window spans "
            "one. If the file holds several machines, set data.machine_column"
        )
    return found
