"""From the machines' profiles to one task, one list of classes and one scaling."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from common.errors import InputError, log
from common.files import Row
from common.learning.data.samples import FEW_CLASSES, MOST_CLASSES
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS, Task
from common.protocol.profile import Moments, Profile
from common.settings import Data, Settings
from common.settings.agreement import Agreement, Form, Label, Member
from common.tables.column import places_of, plain
from common.wireless.floor import natural
from common.wording import counted, listed, name_hint


def agree(profiles: Sequence[Profile], settings: Settings) -> Agreement:
    """The commonest form is the fleet's. A machine with another gets a `problem`."""
    profiles = sorted(profiles, key=lambda profile: natural(profile.member.name))
    forms = [profile.form for profile in profiles if profile.form]
    if not forms:
        problems = (f"{each.member.name}: {each.member.problem}" for each in profiles)
        raise InputError(f"no machine has data that can be used. {listed(problems, 3)}")
    votes = Counter(map(_in_any_order, forms))
    form = max(forms, key=lambda each: votes[_in_any_order(each)])

    members, fitting = [], []
    for profile in profiles:
        member = profile.member
        if profile.form and (problem := difference(profile.form, form)):
            member = Member(member.name, problem=problem)
        elif profile.form:
            fitting.append(profile)
        members.append(member)
    _check(fitting, form, settings.data)

    task, classes = _task_and_classes(fitting, form, settings)
    columns = [sum((_column(each, name) for each in fitting), Moments()) for name in form.columns]
    target = sum((each.target for each in fitting if each.target), Moments())
    if task is CLASSIFICATION:
        target = Moments()
    return Agreement(
        form=form,
        task=task.name,
        classes=classes,
        mean=tuple(column.mean for column in columns),
        std=tuple(column.std for column in columns),
        target_mean=target.mean,
        target_std=target.std,
        machines=tuple(members),
    )


def difference(own: Form, agreed: Form) -> str:
    """In words; empty if there is none. Columns are matched by name."""
    if own.kind != agreed.kind:
        return f"it has {own.kind}, and the others have {agreed.kind}"
    lacking = [name for name in agreed.columns if len(places_of(name, own.columns)) != 1]
    extra = [name for name in own.columns if len(places_of(name, agreed.columns)) != 1]
    found = []
    if lacking:
        found.append(f"it has no numbers in {listed(map(repr, lacking))}")
    if extra:
        found.append(f"it has the extra {listed(map(repr, extra))}")
    if found:
        return f"its columns differ from the others': {', and '.join(found)}; see data.ignore"[
            :1000
        ]
    if (own.shape, own.dtype, own.from_pil) != (agreed.shape, agreed.dtype, agreed.from_pil):
        return f"its inputs are {_inputs(own)}, and the others' are {_inputs(agreed)}"
    if (own.target, own.target_shape) != (agreed.target, agreed.target_shape):
        return f"its target holds {_targets(own)}, and the others' holds {_targets(agreed)}"
    return ""


def _inputs(form: Form) -> str:
    return f"{'PIL images of ' if form.from_pil else ''}{form.dtype} with shape {form.shape}"


def _targets(form: Form) -> str:
    return form.target + (f" with shape {form.target_shape}" if any(form.target_shape) else "")


def _in_any_order(form: Form) -> Form:
    return replace(form, columns=tuple(sorted(map(plain, form.columns))))


def _column(profile: Profile, name: str) -> Moments:
    assert profile.form is not None
    return profile.columns[places_of(name, profile.form.columns)[0]]


def _check(profiles: Sequence[Profile], form: Form, data: Data) -> None:
    met = {name for profile in profiles for name in profile.ignored}
    for name in data.ignore if form.kind == "tables" else ():
        if name not in met:
            hint = name_hint(name, form.columns, 20)
            raise InputError(f"data.ignore: no file has a column {name!r}; {hint}")
    has_test = any(profile.member.test for profile in profiles)
    if has_test and any(profile.member.train for profile in profiles):
        return
    part = "training" if has_test else "held-out"
    if form.kind != "tables":
        raise InputError(f"no machine has a sample in its {part} part")
    raise InputError(
        f"data.window={data.window}: no whole window without a missing value fits the {part} "
        f"part of any recording; shorten it, or change data.test_fraction={data.test_fraction:g}"
    )


def _task_and_classes(
    profiles: Sequence[Profile], form: Form, settings: Settings
) -> tuple[Task, tuple[Label, ...]]:
    """A class that only one machine has seen is still a class."""
    data, values = settings.data, None
    if all(profile.values is not None for profile in profiles):
        values = sorted({value for profile in profiles for value in profile.values or ()})
    has_target = bool(data.target) if form.kind == "tables" else form.target != "none"
    likely = CLASSIFICATION if _are_classes(values, form) else REGRESSION
    task = TASKS.get(settings.train.task, likely if has_target else RECONSTRUCTION)
    what = f"data.target={data.target}" if data.target else "the label"
    if task is RECONSTRUCTION:
        return task, ()
    if not has_target:
        needed = "data.target" if form.kind == "tables" else "labels"
        raise InputError(f"train.task={task.name} needs {needed}")
    if values is not None and len(values) < 2:
        raise InputError(f"{what} has {counted(len(values), 'value')}: there is nothing to learn")
    if task is REGRESSION:
        if form.target == "names":
            raise InputError(f"{what} holds text, and train.task=regression needs numbers")
        return task, ()
    if values is not None and (form.kind == "tables" or form.target == "names"):
        return task, tuple(values)
    if values is None or not 0 <= float(values[0]) <= float(values[-1]) < MOST_CLASSES:
        raise InputError(
            "the labels are no class numbers, which are whole and count from 0. "
            "For other targets, set train.task=regression"
        )
    return task, tuple(map(float, range(int(values[-1]) + 1)))


def _are_classes(values: Sequence[Label] | None, form: Form) -> bool:
    if form.target in ("names", "integers"):
        return True
    if values is None or len(values) > FEW_CLASSES or any(float(value) % 1 for value in values):
        return False
    if form.kind == "tables" or not values:
        return True
    return values[0] in (0, 1) and float(values[-1]) - float(values[0]) == len(values) - 1


def outputs(agreement: Agreement) -> int:
    """That a model needs."""
    return len(agreement.classes) or math.prod(agreement.form.target_shape)


def target_scale(agreement: Agreement) -> float:
    """Only a table's target is standardised."""
    is_scaled = agreement.form.kind == "tables" and agreement.task == REGRESSION.name
    return agreement.target_std if is_scaled else 1.0


def scaling_rows(agreement: Agreement, data: Data) -> list[Row]:
    """For scaling.csv."""
    columns = zip(agreement.form.columns, agreement.mean, agreement.std, strict=True)
    rows: list[Row] = [{"column": name, "mean": mean, "std": std} for name, mean, std in columns]
    target = data.target or "label"
    if agreement.form.kind == "tables" and agreement.task == REGRESSION.name:
        rows.append({"column": target, "mean": agreement.target_mean, "std": agreement.target_std})
    for number, value in enumerate(agreement.classes):
        rows.append({"column": target, "class": number, "value": value})
    return rows


def say_what_was_agreed(agreement: Agreement, data: Data, noun: str) -> None:
    form, members = agreement.form, agreement.machines
    if left_out := sum(member.left_out for member in members):
        log.warning("Left out %s with a missing value.", counted(left_out, "window"))
    spellings = Counter(str(name).casefold() for name in agreement.classes)
    if alike := [name for name in agreement.classes if spellings[str(name).casefold()] > 1]:
        log.warning("The classes %s differ only in case, and count as several.", listed(alike))
    task = agreement.task
    if data.target and task != RECONSTRUCTION.name:
        task += f" of {data.target}"
    inputs = f"{form.kind} of shape {form.shape}"
    if form.kind == "tables":
        inputs = f"windows of {counted(data.window, 'row')} from {listed(form.columns, 30)}"
    count = sum(bool(member.digest) for member in members)
    train, test = sum(each.train for each in members), sum(each.test for each in members)
    log.info(
        f"Understood: {counted(count, noun)}; {task} on {inputs}; "
        f"{train:,} to train and {test:,} to test."
    )
