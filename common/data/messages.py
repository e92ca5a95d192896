"""Tell the user what the machines' data was taken to be, and what was left out."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from common.data.preprocessor import display_label
from common.errors import log
from common.learning.task import RECONSTRUCTION
from common.protocol.profile import Profile
from common.settings import Data
from common.state.members import Member
from common.state.schema import DataSchema
from common.tables.column import by_heading, folded
from common.wording import counted, listed

_MOST_ALIKE = 3


def log_notes(notes: Mapping[str, Sequence[str]]) -> None:
    """Log the notes of each file or machine, and shorten many that differ only in their counts."""
    kinds = defaultdict[str, dict[str, list[str]]](dict)
    for owner, own in notes.items():
        for note in own:
            kind = re.sub(r"(?<!\S)\(?[\d,]+%?\)?(?!\w)", "", note)
            kinds[kind].setdefault(note, []).append(owner)
    for alike in kinds.values():
        told = list(alike.items())
        for note, owners in told[:_MOST_ALIKE]:
            log.warning("%s: %s.", listed(owners, 20), note)
        if rest := [owner for _, owners in told[_MOST_ALIKE:] for owner in owners]:
            log.warning("%s: as %s, with other counts.", listed(rest, 20), told[0][1][0])


def log_schema(
    schema: DataSchema, members: Sequence[Member], profiles: Sequence[Profile], data: Data
) -> None:
    """Log what the data was taken to be, with a warning for all that was left out."""
    log_notes({profile.member.name: profile.notes for profile in profiles})
    spec = schema.form
    if left_out := sum(member.left_out for member in members):
        log.warning("Left out %s with a missing value.", counted(left_out, "window"))
    if across_gaps := sum(member.across_gaps for member in members):
        log.warning("Left out %s across a gap in time.", counted(across_gaps, "window"))
    offered = dict.fromkeys(name for profile in profiles for name in profile.categories)
    if unused := [name for name in offered if not by_heading(schema.categories, name)]:
        log.warning(
            "Left out %s: text that changes on no machine, has too many values, or that not every "
            "machine has.",
            listed(unused, 50),
        )
    _warn_of_classes(schema, profiles, data)

    task = schema.task
    if data.target and task != RECONSTRUCTION.name:
        task += f" of {data.target}"
    if schema.classes and spec.kind == "tables":
        classes = listed(map(display_label, schema.classes))
        task += f" into {len(schema.classes)} classes ({classes})"
    inputs = f"{spec.kind} of shape {spec.shape}"
    if spec.kind == "tables":
        kinds = (f"{name} ({len(each)} values)" for name, each in schema.categories.items())
        inputs = f"windows of {counted(data.window, 'row')} from "
        inputs += listed([*spec.columns, *kinds], 30)
        if clocks := dict.fromkeys(profile.clock for profile in profiles if profile.clock):
            inputs += f", in order of {listed(clocks, 3)}"
    names = [member.name for member in members if not member.problem]
    train, test = sum(each.train for each in members), sum(each.test for each in members)
    log.info(
        f"Understood: {counted(len(names), 'machine')} ({listed(names, 5)}); {task} on {inputs}; "
        f"{train:,} to train and {test:,} to test."
    )


def _warn_of_classes(schema: DataSchema, profiles: Sequence[Profile], data: Data) -> None:
    if not schema.classes:
        return
    values = sorted({v for each in profiles for v in each.values or () if isinstance(v, str)})
    spellings = Counter(folded(value) for value in values)
    if alike := [value for value in values if spellings[folded(value)] > 1]:
        merged = not set(alike) <= set(schema.classes)
        outcome = "are taken as the same" if merged else "count as several"
        log.warning("The classes %s differ only in case or form, and %s.", listed(alike), outcome)
    if data.scaling == "machine" and all(len(each.values or ()) < 2 for each in profiles):
        log.warning(
            "Each machine has one class, so data.scaling=machine removes the levels that tell "
            "them apart. Use data.scaling=fleet."
        )
