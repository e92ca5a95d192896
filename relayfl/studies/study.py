"""Define a study's settings, and the cases that follow from them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import yaml
from matplotlib.figure import Figure
from pydantic import Field

from common.errors import InputError
from common.files import Row
from common.settings import Settings, changed, flat
from common.settings.hardware import SPEED_KEYS
from common.settings.quantities import Count, Whole, checked


@checked
class Design:
    """These are the options under the config key `study`, which conf/study.yaml explains."""

    name: str
    schemes: Annotated[list[str], Field(min_length=1)]
    keys: list[str]
    values: list[Any]
    draws: Count
    cases: dict[str, dict[str, Any]]
    matrices: Whole


@dataclass(frozen=True)
class Case:
    """This is one combination of a scheme and the settings that a study varies."""

    labels: Row
    """These columns tell this case from the others."""
    settings: Settings
    rounds: int = 1
    """This is the number of rounds that `work.plan_draws` plans."""

    def with_preset(self, preset: Settings, prefixes: tuple[str, ...] = ("",)) -> "Case":
        """Return the case with the preset's keys that have these prefixes, where still unset."""
        values = {key: value for key, value in flat(preset).items() if key.startswith(prefixes)}
        keys = [key for key in values if preset.was_set(key) and not self.settings.was_set(key)]
        if any(map(self.settings.was_set, (*SPEED_KEYS, "cpu.name", "cpu.flops_per_s"))):
            keys = [key for key in keys if not key.startswith("cpu.")]  # a processor comes whole
        return Case(self.labels, changed(self.settings, {key: values[key] for key in keys}))


@dataclass(frozen=True)
class Study:
    """This is a study as the user asked for it, with its folder and its number of processes."""

    design: Design
    settings: Settings
    folder: Path
    workers: int
    for_optimal: Row = field(default_factory=dict)
    """Only the scheme `optimal` takes these overrides."""

    @property
    def axis(self) -> str:
        """Return the name of the varied setting's column, such as max_power_dbm."""
        return self.design.keys[0].rpartition(".")[2]

    def cases(self) -> Iterator[Case]:
        """Yield a case for each value of the varied setting, each scheme and each named case."""
        design = self.design
        if design.keys and not design.values:
            raise InputError("study.values is empty")
        values = design.values if design.keys else [None]
        for value, scheme, case in product(values, design.schemes, design.cases or [""]):
            labels, changes = {"scheme": scheme}, dict(_scheme(scheme))
            if design.keys:
                labels[self.axis] = value
            if case:
                labels["case"] = case
            if scheme == "optimal":
                changes |= self.for_optimal
            changes |= dict.fromkeys(design.keys, value) | design.cases.get(case, {})
            yield Case(labels, changed(self.settings, changes))


@dataclass(frozen=True)
class StudyResult:
    """This holds a study's full table, its summary and its figure."""

    rows: list[Row]
    summary: list[Row]
    figure: Figure


@cache
def _scheme(name: str) -> dict[str, Any]:
    """Return the keys that `scheduler=name` sets."""
    path = files("conf") / "scheduler" / f"{name}.yaml"
    if not path.is_file():
        raise InputError(f"study.schemes: there is no scheduler {name}")
    return {f"scheduler.{key}": value for key, value in yaml.safe_load(path.read_text()).items()}
