"""From the machines' profiles to one task, one list of classes and one scaling."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common.data.recordings import SWITCHES
from common.data.recordings.windows import class_numbers, hashed, named
from common.data.samples import FEW_CLASSES, MOST_CLASSES, warn_of_many_classes
from common.errors import InputError
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS, Task
from common.protocol.profile import Moments, Profile
from common.settings import Data
from common.state.manifest import Manifest
from common.state.members import Member
from common.state.schema import DataSchema, Label, SampleSpec
from common.tables.column import folded, places_of, plain
from common.wireless.floor import natural
from common.wording import counted, listed, name_hint


def agree(profiles: Sequence[Profile], manifest: Manifest) -> tuple[DataSchema, list[Member]]:
    """The commonest form is the fleet's. A machine with another gets a `problem`."""
    settings = manifest.settings
    profiles = sorted(_with_switches(profiles), key=lambda profile: natural(profile.member.name))
    forms = [profile.form for profile in profiles if profile.form]
    if not forms:
        problems = (f"{each.member.name}: {each.member.problem}" for each in profiles)
        raise InputError(f"no machine has data that can be used. {listed(problems, 3)}")
    votes = Counter(map(_in_any_order, forms))
    form = max(forms, key=lambda each: (votes[_in_any_order(each)], len(each.columns)))
    form = replace(form, units=tuple(_commonest_unit(forms, name) for name in form.columns))

    members, fitting = [], []
    for profile in profiles:
        member = profile.member
        if profile.form and (problem := difference(profile.form, form)):
            member = Member(member.name, problem=problem)
        elif profile.form:
            fitting.append(profile)
        members.append(member)
    columns = [sum((_column(each, name) for each in fitting), Moments()) for name in form.columns]
    _check_keys(fitting, [member.name for member in members], form, settings.data)
    _check_samples(fitting, form, columns, settings.data)
    categories = _categories(fitting, settings.data)
    if form.kind == "tables":
        inputs = len(form.columns) + sum(map(len, categories.values()))
        if not inputs:
            raise InputError("no column of numbers is left to learn from")
        form = replace(form, shape=(inputs, settings.data.window))

    task, classes = _task_and_classes(fitting, form, manifest)
    train_counts, test_counts = np.zeros((2, len(classes)), int)
    for each in fitting if classes else ():
        numbers = class_numbers(np.array(each.values), classes)
        np.add.at(train_counts, numbers, np.array(each.train_counts, int))
        np.add.at(test_counts, numbers, np.array(each.test_counts, int))
    target = sum((each.target for each in fitting if each.target), Moments())
    if task is CLASSIFICATION:
        target = Moments()
    return DataSchema(
        form=form,
        task=task.name,
        classes=classes,
        mean=tuple(column.mean for column in columns),
        std=tuple(column.std for column in columns),
        target_mean=target.mean,
        target_std=target.std,
        categories=categories,
        train_counts=tuple(train_counts.tolist()),
        test_counts=tuple(test_counts.tolist()),
    ), members


def _with_switches(profiles: Sequence[Profile]) -> list[Profile]:
    """Beside a machine whose target is 0 and 1, FALSE and TRUE are those."""
    has_numbers = any(each.form and each.form.target == "numbers" for each in profiles)
    alike = []
    for each in profiles:
        words = [str(value).casefold() for value in each.values or ()]
        is_switch = words and set(words) <= SWITCHES.keys()
        if has_numbers and is_switch and each.form and each.form.kind == "tables":
            values = tuple(SWITCHES[word] for word in words)
            each = replace(each, form=replace(each.form, target="numbers"), values=values)
        alike.append(each)
    return alike


def _unit(form: SampleSpec, column: str) -> str:
    return str(named(dict(zip(form.columns, form.units, strict=False)), column, ""))


def _commonest_unit(forms: Sequence[SampleSpec], column: str) -> str:
    units = Counter(filter(None, (_unit(form, column) for form in forms)))
    return max(units, key=units.__getitem__, default="")


def _categories(profiles: Sequence[Profile], data: Data) -> dict[str, tuple[str, ...]]:
    """Those that all machines have, and that change on some: else they only name the machine."""
    found = {}
    for name in profiles[0].categories:
        each = [named(profile.categories, name) for profile in profiles]
        if None in each or max(map(len, each)) < 2:
            continue
        levels = {level for own in each for level in own}
        if len(levels) <= FEW_CLASSES:  # in the order that nodes' hashes have
            found[name] = tuple(sorted(levels, key=str if data.on_nodes else hashed))
    return found


def misfit(profile: Profile, agreement: DataSchema) -> str:
    """Why a machine that comes late cannot take what was settled; empty if it can."""
    assert profile.form is not None
    lacking = [name for name in agreement.categories if named(profile.categories, name) is None]
    if lacking:
        return f"it has no categories in {listed(lacking)}"
    return difference(profile.form, agreement.form)


def difference(own: SampleSpec, agreed: SampleSpec) -> str:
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
    for name in agreed.columns:
        unit, wanted = _unit(own, name), _unit(agreed, name)
        if unit and wanted and unit != wanted:
            return f"it gives {name} in {unit}, and the others in {wanted}"
    is_alike = (own.shape, own.dtype, own.from_pil) == (agreed.shape, agreed.dtype, agreed.from_pil)
    if own.kind != "tables" and not is_alike:
        return f"its inputs are {_inputs(own)}, and the others' are {_inputs(agreed)}"
    if (own.target, own.target_shape) != (agreed.target, agreed.target_shape):
        return f"its target holds {_targets(own)}, and the others' holds {_targets(agreed)}"
    return ""


def _inputs(form: SampleSpec) -> str:
    return f"{'PIL images of ' if form.from_pil else ''}{form.dtype} with shape {form.shape}"


def _targets(form: SampleSpec) -> str:
    return form.target + (f" with shape {form.target_shape}" if any(form.target_shape) else "")


def _in_any_order(form: SampleSpec) -> SampleSpec:
    return replace(form, columns=tuple(sorted(map(plain, form.columns))), units=())


def _column(profile: Profile, name: str) -> Moments:
    assert profile.form is not None
    return profile.columns[places_of(name, profile.form.columns)[0]]


def _check_keys(
    profiles: Sequence[Profile], names: Sequence[str], form: SampleSpec, data: Data
) -> None:
    if form.kind != "tables" and data.keys_for_tables:
        raise InputError(f"{listed(data.keys_for_tables)}: only for machines that have tables")
    for name in data.test_machines:
        if name not in names:
            hint = name_hint(name, names)
            raise InputError(f"data.test_machines: no machine is named {name!r}; {hint}")
    if set(names) <= set(data.test_machines):
        raise InputError("data.test_machines leaves no machine to train on")
    met = {name for profile in profiles for name in profile.ignored}
    for name in data.ignore if form.kind == "tables" else ():
        if name not in met:
            hint = name_hint(name, form.columns, 20)
            raise InputError(f"data.ignore: no file has a column {name!r}; {hint}")


def _check_samples(
    profiles: Sequence[Profile], form: SampleSpec, columns: Sequence[Moments], data: Data
) -> None:
    has_test = any(profile.member.test for profile in profiles)
    if has_test and any(profile.member.train for profile in profiles):
        return
    part = "training" if has_test else "held-out"
    if form.kind != "tables":
        raise InputError(f"no machine has a sample in its {part} part")
    if data.target and all(profile.values == () for profile in profiles):
        raise InputError(f"data.target={data.target} is empty in every row")
    most = max((column.count for column in columns), default=0)
    sparse = [n for n, own in zip(form.columns, columns, strict=True) if own.count < most / 2]
    if sparse:
        raise InputError(
            f"{listed(sparse)}: empty in most rows, so the {part} part has no whole window; "
            f"leave that out with data.ignore=[{','.join(sparse)}]"
        )
    raise InputError(
        f"data.window={data.window}: no whole window without a missing value or a gap fits the "
        f"{part} part of any recording; shorten it, or change "
        f"data.test_fraction={data.test_fraction:g}"
    )


def _task_and_classes(
    profiles: Sequence[Profile], form: SampleSpec, manifest: Manifest
) -> tuple[Task, tuple[Label, ...]]:
    """A class that only one machine has seen is still a class."""
    settings = manifest.settings
    data, values = settings.data, None
    if all(profile.values is not None for profile in profiles):
        values = sorted({value for profile in profiles for value in profile.values or ()})
        if form.kind == "tables" and manifest.rules.reads_exports:  # OK and ok are one class
            values = sorted({folded(str(value)): value for value in values}.values())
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
    if settings.train.task == "auto":
        warn_of_many_classes(len(values))
    return task, tuple(map(float, range(int(values[-1]) + 1)))


def _are_classes(values: Sequence[Label] | None, form: SampleSpec) -> bool:
    if form.target in ("names", "integers"):
        return True
    if values is None or len(values) > FEW_CLASSES or any(float(value) % 1 for value in values):
        return False
    if form.kind == "tables" or not values:
        return True
    return values[0] in (0, 1) and float(values[-1]) - float(values[0]) == len(values) - 1


def outputs(agreement: DataSchema) -> int:
    """That a model needs."""
    return len(agreement.classes) or math.prod(agreement.form.target_shape)


def target_scale(agreement: DataSchema) -> float:
    """Only a table's target is standardised."""
    is_scaled = agreement.form.kind == "tables" and agreement.task == REGRESSION.name
    return agreement.target_std if is_scaled else 1.0
