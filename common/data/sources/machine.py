"""What every kind of machine data offers."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Protocol

from numpy.typing import NDArray

from common.data.samples import Samples
from common.data.validation import split_rows
from common.protocol.profile import Profile
from common.settings import Settings
from common.state.schema import DataSchema, Label


class Machine(Protocol):
    def profile(self) -> Profile: ...

    def samples(self, agreement: DataSchema) -> tuple[Samples, Samples]:
        """The training part and the held-out part, as agreed."""


@dataclass(frozen=True)
class Validating:
    """A machine that holds out a part of its training samples, and leaves its test part alone."""

    machine: Machine
    settings: Settings
    in_time: bool

    def profile(self) -> Profile:
        profile = self.machine.profile()
        kept, held = split_rows(profile.member.train, self.settings, self.in_time)
        return replace(profile, member=replace(profile.member, train=len(kept), test=len(held)))

    def samples(self, agreement: DataSchema) -> tuple[Samples, Samples]:
        train, _ = self.machine.samples(agreement)
        kept, held = split_rows(len(train), self.settings, self.in_time)
        return train[kept], train[held]


def counts_of(labels: NDArray[Any], values: tuple[Label, ...] | None) -> tuple[int, ...]:
    """How often each of the values is a label."""
    if not values:
        return ()
    counts = Counter(labels.tolist())
    return tuple(counts[value] for value in values)


def fewest_summed(settings: Settings) -> int:
    """The mean and the spread of one or two values would give them away."""
    return 3 if settings.data.on_nodes else 1
