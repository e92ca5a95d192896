"""Find a node's training work: as the node reports it, as the app's config states it, or by a
guess.
"""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flwr.app import RecordDict

from common.errors import log
from common.settings import Settings
from common.settings.hardware import FLOPS_PER_WEIGHT, Cpu
from common.settings.learning import Train
from common.wireless.processors import Work, local_work
from common.wording import counted, si
from relayfl.wrapper.contents import is_number, values_of
from relayfl.wrapper.mods import WORK_KEYS
from server.round.workload import follows_model, training_cycles

_FLOPS_PER_MAP_VALUE = 500  # MobileNetV2 has 130, our CNN 290, and ResNet-18 2,400
_SPELLINGS = {
    "epochs": r"(n|num)?(local|client|train|fit)?(n|num)?epochs(perround)?|localepoch",
    "steps": r"(n|num)?(local|client|train)(n|num)?steps|stepsperround",
    "batch_size": r"(local|client|train|fit)?batchsize",
}
"""These patterns match the names that apps give our `train.*` keys, in lower-case letters alone."""


@dataclass(frozen=True)
class ReportedWork:
    stated: dict[str, tuple[str, int]] = field(default_factory=dict)
    """This maps each `train.*` key to the app's own name for it, and its value."""
    reported: dict[str, float] = field(default_factory=dict)
    """This holds what the node reported, by the kinds of `WORK_KEYS`."""


def stated_in(content: RecordDict) -> dict[str, tuple[str, int]]:
    found: dict[str, tuple[str, int]] = {}
    for (_, name), value in values_of(content).items():
        letters = re.sub("[^a-z]", "", name.lower())
        digits = str(value).removesuffix(".0") if isinstance(value, int | float | str) else ""
        if re.fullmatch("[1-9][0-9]{0,8}", digits):
            keys = (key for key, pattern in _SPELLINGS.items() if re.fullmatch(pattern, letters))
            found |= dict.fromkeys(keys, (name, int(digits)))
    return found


def reported_in(content: RecordDict) -> dict[str, float]:
    values = {name: value for (_, name), value in values_of(content).items()}
    found = {}
    for kind, name in WORK_KEYS.items():
        if is_number(value := values.get(name)) and 0 <= value < math.inf:
            found[kind] = float(value)
        elif name in values:
            log.warning("Ignored a reply's `%s`, which is no number from 0 up.", name)
    return found


class TrainingCost:
    """This prices an app's training.

    `flops` is the user's figure for one sample, if there is one.
    """

    def __init__(self, settings: Settings, weights: int, flops: float | None) -> None:
        self._settings, self._weights, self._flops = settings, max(weights, 1), flops

    def work(self, flops: float | None = None, map_values: float | None = None) -> Work:
        """Return the work for one sample. What is not given follows from the number of weights."""
        dense_flops = FLOPS_PER_WEIGHT * self._weights
        flops = flops or self._flops or dense_flops
        if map_values is None:
            map_values = max(flops - dense_flops, 0) / _FLOPS_PER_MAP_VALUE
        return Work(flops, map_values, self._weights, fixed_bytes=3 * 4 * self._weights)

    def cycles(self, node: int, cpu: Cpu, samples: int, report: ReportedWork) -> float:
        reported, train = report.reported, self._options(report)
        if "seconds" in reported:
            return max(reported["seconds"] * cpu.max_hz, 1)
        repeats, each, batches = local_work(np.array([samples]), train)
        if "samples" in reported:
            repeats, each = 1, np.array([reported["samples"]])
            batches = np.ceil(each / train.batch_size)
        if "batches" in reported:
            batches = np.array([reported["batches"] / repeats])
        work = self.work()
        if "flops" in reported:
            each = np.maximum(each, 1)
            passes = repeats * each.item()
            maps = reported["map_values"] / passes if "map_values" in reported else None
            work = self.work(max(reported["flops"], 1) / passes, maps)
        local = repeats, each, batches
        return max(training_cycles(cpu, np.array([node]), work, local, self._settings).item(), 1)

    def is_guess(self, cpu: Cpu, report: ReportedWork) -> bool:
        """Return whether something that this processor's time depends on was neither reported nor
        given.
        """
        known = set(report.reported) | ({"flops"} if self._flops else set())
        if "seconds" in known:
            return True
        if not follows_model(cpu, self._settings):
            return "samples" not in known
        if not cpu.flops_per_s:
            return not ("flops" in report.reported or known >= {"samples", "flops"})
        has_maps = "map_values" in known or not cpu.map_values_per_s
        return not (has_maps and known >= {"samples", "flops"})

    def in_words(self, cpu: Cpu, report: ReportedWork) -> str:
        """Return the words that follow 'Training is charged as'."""
        if "seconds" in report.reported:
            return "the seconds that nodes report, which hold only if they run on the emulated cpu"
        return f"{self._amount(report)} at {self._pace(cpu, report)}"

    def conflicts(self, report: ReportedWork) -> list[str]:
        """Return what the app states but is not charged for, because the settings say otherwise."""
        train = self._options(report)
        keys = [key for key, (_, value) in report.stated.items() if getattr(train, key) != value]
        if train.steps and "epochs" in report.stated:
            keys = list(dict.fromkeys([*keys, "epochs"]))
        return [] if "samples" in report.reported else [_named(report, key) for key in keys]

    def _options(self, report: ReportedWork) -> Train:
        """Return the training options to price.

        What the user set comes before what the app states, and epochs come before steps.
        """
        settings = self._settings
        taken: dict[str, Any] = {}
        if not (settings.was_set("train.epochs") or settings.train.steps):
            amounts = [key for key in ("epochs", "steps") if key in report.stated]
            taken = {key: report.stated[key][1] for key in amounts[:1]}
        if "batch_size" in report.stated and not settings.was_set("train.batch_size"):
            taken["batch_size"] = report.stated["batch_size"][1]
        return replace(settings.train, **taken) if taken else settings.train

    def _source(self, report: ReportedWork, key: str) -> str:
        name, value = report.stated.get(key, ("", None))
        is_taken = getattr(self._options(report), key) == value
        return f"the app's `{name}`" if is_taken else f"train.{key}"

    def _amount(self, report: ReportedWork) -> str:
        if "samples" in report.reported:
            return "the samples that nodes report"
        train = self._options(report)
        if train.steps:
            steps = counted(train.steps, "step")
            return f"{steps} of {train.batch_size} samples ({self._source(report, 'steps')})"
        return f"{counted(train.epochs, 'epoch')} ({self._source(report, 'epochs')})"

    def _pace(self, cpu: Cpu, report: ReportedWork) -> str:
        if cpu.samples_per_s:
            return f"{cpu.samples_per_s:g} samples a second"
        if not follows_model(cpu, self._settings):
            stated = f"{cpu.min_cycles_per_sample:,.0f} to {cpu.max_cycles_per_sample:,.0f}"
            return f"{stated} cycles a sample, whatever the model"
        is_reported = "flops" in report.reported
        each = "the reported FLOPs" if is_reported else f"{si(self.work().flops, 'FLOP')} a sample"
        if cpu.flops_per_s and "batches" not in report.reported:
            size = self._options(report).batch_size
            each += f" in batches of {size} ({self._source(report, 'batch_size')})"
        if not (self._flops or is_reported):
            return each + (
                f", as for dense layers of {counted(self._weights, 'weight')}. Convolutions "
                "and sequence models take many times that: pass flops_per_sample="
            )
        if cpu.map_values_per_s and "map_values" not in report.reported:
            each += ", with feature maps guessed as for a CNN"
        return each


def _named(report: ReportedWork, key: str) -> str:
    name, value = report.stated[key]
    return f"`{name}` = {value}"
