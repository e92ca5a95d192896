"""A study's settings, and the cases that follow from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass as plain_dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import yaml
from matplotlib.figure import Figure
from pydantic import Field
from pydantic.dataclasses import dataclass

from common.errors import InputError
from common.files import Row
from common.settings import STRICT, Count, Settings, Whole, changed


@dataclass(frozen=True, config=STRICT)
class Design:
    """The `study` key; conf/study.yaml explains it."""

    name: str
    schemes: Annotated[list[str], Field(min_length=1)]
    keys: list[str]
    values: list[Any]
    draws: Count
    cases: dict[str, dict[str, Any]]
    matrices: Whole


@plain_dataclass(frozen=True)
class Case:
    labels: Row
    """The columns that tell it from the other cases."""
    settings: Settings


@plain_dataclass(frozen=True)
class Study:
    design: Design
    settings: Settings
    folder: Path
    workers: int

    @property
    def axis(self) -> str:
        """The column of the varied setting, such as max_power_dbm."""
        return self.design.keys[0].rpartition(".")[2]

    def cases(self) -> Iterator[Case]:
        design = self.design
        if design.keys and not design.values:
            raise InputError("study.values is empty")
        for value in design.values if design.keys else [None]:
            for scheme in design.schemes:
                for case, overrides in (design.cases or {"": {}}).items():
                    labels = {"scheme": scheme} | ({self.axis: value} if design.keys else {})
                    changes = _scheme(scheme) | dict.fromkeys(design.keys, value) | overrides
                    labels |= {"case": case} if case else {}
                    yield Case(labels, changed(self.settings, changes))


@plain_dataclass(frozen=True)
class Outcome:
    rows: list[Row]
    summary: list[Row]
    figure: Figure


Procedure = Callable[[Study], Outcome]


@cache
def _scheme(name: str) -> dict[str, Any]:
    path = files("conf") / "scheduler" / f"{name}.yaml"
    if not path.is_file():
        raise InputError(f"study.schemes: there is no scheduler {name}")
    return {f"scheduler.{key}": value for key, value in yaml.safe_load(path.read_text()).items()}
