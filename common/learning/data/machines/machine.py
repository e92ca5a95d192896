"""What every kind of machine data offers."""

import hashlib
from typing import Protocol

from common.learning.data.samples import Samples
from common.protocol.profile import Profile
from common.settings import Settings
from common.settings.agreement import Agreement


class Machine(Protocol):
    def profile(self) -> Profile: ...

    def samples(self, agreement: Agreement) -> tuple[Samples, Samples]:
        """The training part and the held-out part, as agreed."""


def size_key(name: str) -> str:
    """For `Member.sizes`. The name of a file stays on its machine."""
    return hashlib.sha256(name.encode(errors="surrogateescape")).hexdigest()[:12]


def fewest_summed(settings: Settings) -> int:
    """The mean and the spread of one or two values would give them away."""
    return 3 if settings.data.on_nodes else 1
