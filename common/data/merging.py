"""Merge the machines' profiles into one schema: the task, the classes and the scaling."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common.data.preprocessor import class_numbers, hashed
from common.data.recordings import SWITCHES
from common.data.samples import FEW_CLASSES, MOST_CLASSES, Unusable
from common.data.sources.machine import warn_of_many_classes
from common.errors import InputError
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS, Task
from common.protocol.profile import Profile, RunningStats
from common.settings import Data, Settings
from common.state.members import Member
from common.state.schema import DataSchema, Label, SampleSpec
from common.tables.column import by_heading, folded, places_of, plain
from common.wireless.floor import natural
from common.wording import counted, listed, name_hint

_MOST_VALUES = 10**7  # in one sample


def merge_profiles(
    profiles: Sequence[Profile], settings: Settings
) -> tuple[DataSchema, list[Member]]:
    """Return the schema of a fleet, and its members.

    The commonest `SampleSpec` is the fleet's, and a machine with another gets a `problem`.
    Raises InputError if the machines that fit have nothing to learn from.
    """
    data = settings.data
    profiles = _with_switches(list(map(_unless_too_large, profiles)))
    profiles.sort(key=lambda profile: natural(profile.member.name))
    specs = [profile.form for profile in profiles if profile.form]
    if not specs:
        problems = (f"{each.member.name}: {each.member.problem}" for each in profiles)
        raise InputError(f"no machine has data that can be used. {listed(problems, 3)}")
    votes = Counter(map(_in_any_order, specs))
    spec = max(specs, key=lambda each: (votes[_in_any_order(each)], len(each.columns)))
    spec = replace(spec, units=tuple(_commonest_unit(specs, name) for name in spec.columns))

    members, fitting = [], []
    for profile in profiles:
        problem = _mismatch(profile.form, spec) if profile.form else ""
        members.append(Member(profile.member.name, problem=problem) if problem else profile.member)
        if profile.form and not problem:
            fitting.append(profile)
    columns = [sum((_column(p, name) for p in fitting), RunningStats()) for name in spec.columns]
    _check_keys(fitting, [member.name for member in members], spec, data)
    _check_samples(fitting, spec, columns, data)
    categories = _categories(fitting, data)
    if spec.kind == "tables":
        inputs = len(spec.columns) + sum(map(len, categories.values()))
        if not inputs:
            raise InputError("no column of numbers is left to learn from")
        spec = replace(spec, shape=(inputs, data.window))

    values = _target_values(fitting, spec)
    task = _task(values, spec, settings)
    if task is not RECONSTRUCTION and values is not None and len(values) < 2:
        count = counted(len(values), "value")
        raise InputError(f"{_target_name(data)} has {count}: there is nothing to learn")
    classes = _classes(values, spec, task)
    if spec.kind != "tables" and spec.target != "names" and settings.train.task == "auto":
        warn_of_many_classes(len(values or ()) if classes else 0)
    targets = [each.target for each in fitting if each.target and not classes]
    target = sum(targets, RunningStats())
    schema = DataSchema(
        form=spec,
        task=task.name,
        mean=tuple(column.mean for column in columns),
        std=tuple(column.std for column in columns),
        target_mean=target.mean,
        target_std=target.std,
        categories=categories,
    )
    return with_classes(schema, classes, fitting), members


def schema_of_one(profile: Profile, settings: Settings) -> DataSchema:
    """Return the task and the classes of arrays that one machine holds for all nodes."""
    assert profile.form is not None
    task = _task(profile.values, profile.form, settings)
    return DataSchema(profile.form, task.name, _classes(profile.values, profile.form, task))


def with_classes(
    schema: DataSchema, classes: tuple[Label, ...], profiles: Sequence[Profile]
) -> DataSchema:
    """Return the schema with these classes, and with the machines' samples of each added up."""
    counts = np.zeros((len(classes), 2), int)
    for each in profiles if classes else ():
        own = np.array([each.train_counts, each.test_counts], int).T
        np.add.at(counts, class_numbers(np.array(each.values), classes), own)
    train, test = map(tuple, counts.T.tolist())
    return replace(schema, classes=classes, train_counts=train, test_counts=test)


def _unless_too_large(profile: Profile) -> Profile:
    """Refuse samples so large that dummy ones would exhaust the memory of every process."""
    spec = profile.form
    if spec and max(math.prod(spec.shape), math.prod(spec.target_shape)) > _MOST_VALUES:
        problem = f"a sample has over {_MOST_VALUES:,} values"
        return Profile(Member(profile.member.name, problem=problem))
    return profile


def _with_switches(profiles: Sequence[Profile]) -> list[Profile]:
    """Take FALSE and TRUE for 0 and 1, if another machine's target holds numbers."""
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


def _unit(spec: SampleSpec, column: str) -> str:
    return str(by_heading(dict(zip(spec.columns, spec.units, strict=False)), column, ""))


def _commonest_unit(specs: Sequence[SampleSpec], column: str) -> str:
    units = Counter(filter(None, (_unit(spec, column) for spec in specs)))
    return max(units, key=units.__getitem__, default="")


def _categories(profiles: Sequence[Profile], data: Data) -> dict[str, tuple[str, ...]]:
    """Return the categories that all machines have, and that change on at least one.

    One that never changes would only name the machine.
    """
    found = {}
    for name in profiles[0].categories:
        each = [by_heading(profile.categories, name) for profile in profiles]
        if None in each or max(map(len, each)) < 2:
            continue
        levels = {level for own in each for level in own}
        if len(levels) <= FEW_CLASSES:  # in the order that nodes' hashes have
            found[name] = tuple(sorted(levels, key=str if data.on_nodes else hashed))
    return found


def late_mismatch(profile: Profile, schema: DataSchema) -> str:
    """Return why a machine that joins late does not fit the schema, or "" if it fits."""
    assert profile.form is not None
    lacking = [name for name in schema.categories if by_heading(profile.categories, name) is None]
    if lacking:
        return f"it has no categories in {listed(lacking)}"
    return _mismatch(profile.form, schema.form)


def _mismatch(own: SampleSpec, fleet: SampleSpec) -> str:
    """Return how a machine's samples differ from the fleet's, or "" if they do not."""
    if own.kind != fleet.kind:
        return f"it has {own.kind}, and the others have {fleet.kind}"
    lacking = [name for name in fleet.columns if len(places_of(name, own.columns)) != 1]
    extra = [name for name in own.columns if len(places_of(name, fleet.columns)) != 1]
    found = []
    if lacking:
        found.append(f"it has no numbers in {listed(map(repr, lacking))}")
    if extra:
        found.append(f"it has the extra {listed(map(repr, extra))}")
    if found:
        problem = f"its columns differ from the others': {', and '.join(found)}; see data.ignore"
        return problem[:1000]
    for name in fleet.columns:
        unit, wanted = _unit(own, name), _unit(fleet, name)
        if unit and wanted and unit != wanted:
            return f"it gives {name} in {unit}, and the others in {wanted}"
    is_alike = (own.shape, own.dtype, own.from_pil) == (fleet.shape, fleet.dtype, fleet.from_pil)
    if own.kind != "tables" and not is_alike:
        return f"its inputs are {_inputs(own)}, and the others' are {_inputs(fleet)}"
    if (own.target, own.target_shape) != (fleet.target, fleet.target_shape):
        return f"its target holds {_targets(own)}, and the others' holds {_targets(fleet)}"
    return ""


def _inputs(spec: SampleSpec) -> str:
    return f"{'PIL images of ' if spec.from_pil else ''}{spec.dtype} with shape {spec.shape}"


def _targets(spec: SampleSpec) -> str:
    return spec.target + (f" with shape {spec.target_shape}" if any(spec.target_shape) else "")


def _in_any_order(spec: SampleSpec) -> SampleSpec:
    return replace(spec, columns=tuple(sorted(map(plain, spec.columns))), units=())


def _column(profile: Profile, name: str) -> RunningStats:
    assert profile.form is not None
    return profile.columns[places_of(name, profile.form.columns)[0]]


def _check_keys(
    profiles: Sequence[Profile], names: Sequence[str], spec: SampleSpec, data: Data
) -> None:
    if spec.kind != "tables" and data.keys_for_tables:
        raise InputError(f"{listed(data.keys_for_tables)}: only for machines that have tables")
    for name in data.test_machines:
        if name not in names:
            hint = name_hint(name, names)
            raise InputError(f"data.test_machines: no machine is named {name!r}; {hint}")
    if set(names) <= set(data.test_machines):
        raise InputError("data.test_machines leaves no machine to train on")
    met = {name for profile in profiles for name in profile.ignored}
    for name in data.ignore if spec.kind == "tables" else ():
        if name not in met:
            hint = name_hint(name, spec.columns, 20)
            raise InputError(f"data.ignore: no file has a column {name!r}; {hint}")


def _check_samples(
    profiles: Sequence[Profile], spec: SampleSpec, columns: Sequence[RunningStats], data: Data
) -> None:
    has_test = any(profile.member.test for profile in profiles)
    if has_test and any(profile.member.train for profile in profiles):
        return
    part = "training" if has_test else "held-out"
    if spec.kind != "tables":
        raise InputError(f"no machine has a sample in its {part} part")
    if data.target and all(profile.values == () for profile in profiles):
        raise InputError(f"data.target={data.target} is empty in every row")
    most = max((column.count for column in columns), default=0)
    sparse = [n for n, own in zip(spec.columns, columns, strict=True) if own.count < most / 2]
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


def _target_values(profiles: Sequence[Profile], spec: SampleSpec) -> Sequence[Label] | None:
    """Return the values that any machine has seen, or None unless all of them told theirs."""
    if any(profile.values is None for profile in profiles):
        return None
    values = sorted({value for profile in profiles for value in profile.values or ()})
    if spec.kind == "tables":  # OK and ok are one class
        return sorted({folded(str(value)): value for value in values}.values())
    return values


def _target_name(data: Data) -> str:
    return f"data.target={data.target}" if data.target else "the label"


def _task(values: Sequence[Label] | None, spec: SampleSpec, settings: Settings) -> Task:
    """Return `train.task`, or the task that the target suggests."""
    has_target = bool(settings.data.target) if spec.kind == "tables" else spec.target != "none"
    likely = CLASSIFICATION if _are_classes(values, spec) else REGRESSION
    task = TASKS.get(settings.train.task, likely if has_target else RECONSTRUCTION)
    if task is not RECONSTRUCTION and not has_target:
        needed = "data.target" if spec.kind == "tables" else "labels"
        raise Unusable(f"train.task={task.name} needs {needed}")
    if task is REGRESSION and spec.target == "names":
        name = _target_name(settings.data)
        raise Unusable(f"{name} holds text, and train.task=regression needs numbers")
    return task


def _classes(values: Sequence[Label] | None, spec: SampleSpec, task: Task) -> tuple[Label, ...]:
    """Return the classes. Names and a table's values are listed; numbers count up from 0."""
    if task is not CLASSIFICATION:
        return ()
    if values is not None and (spec.kind == "tables" or spec.target == "names"):
        return tuple(values)
    if values and 0 <= float(values[0]) <= float(values[-1]) < MOST_CLASSES:
        return tuple(map(float, range(int(values[-1]) + 1)))
    found = "the labels are no class numbers"
    if values:
        found = f"the labels run from {values[0]:g} to {values[-1]:g}"
    elif math.prod(spec.target_shape) != 1:
        found = f"a label has shape {spec.target_shape}, and is no class number or one-hot row"
    raise Unusable(
        f"{found}; class numbers are whole and count from 0. "
        "For other targets, set train.task=regression"
    )


def _are_classes(values: Sequence[Label] | None, spec: SampleSpec) -> bool:
    if spec.target in ("names", "integers"):
        return True
    if values is None or len(values) > FEW_CLASSES or any(float(value) % 1 for value in values):
        return False
    if spec.kind == "tables" or not values:
        return True
    return values[0] in (0, 1) and float(values[-1]) - float(values[0]) == len(values) - 1
