"""Give each machine its processor and battery: the layout's, or else those of the settings."""

import numpy as np

from common.arrays import Vector
from common.errors import InputError, log
from common.settings import Settings
from common.settings.hardware import Cpu
from common.tables.column import plain
from common.wireless.floor import Equipment, Floor


def cpus_of(floor: Floor, settings: Settings) -> tuple[Cpu, ...]:
    """Return each machine's processor. Raise InputError if the layout names one not loaded."""
    known = {plain(cpu.name): cpu for cpu in settings.origin.processors}
    named = [floor.equipment.get(name, Equipment()).cpu for name in floor.names]
    for name in named:
        if name and plain(name) not in known:
            raise InputError(f"network.layout names the cpu {name!r}, which was not loaded")
    if all(named) and (keys := [k for k in settings.origin.given if k.startswith("cpu.")]):
        log.warning("No effect, as the layout gives every machine's cpu: %s.", ", ".join(keys))
    return tuple(known[plain(name)] if name else settings.cpu for name in named)


def capacities_j(floor: Floor, settings: Settings) -> Vector:
    """Return the capacity of each machine's battery, which is infinite on mains power."""
    usual_j = settings.battery.capacity_j or np.inf
    own_j = [floor.equipment.get(name, Equipment()).battery_j for name in floor.names]
    capacity_j = np.array([each_j or usual_j for each_j in own_j])
    if settings.scheduler.battery_weight and np.isinf(capacity_j).all():
        raise InputError(
            "scheduler.battery_weight needs battery.capacity_j, or batteries in the layout"
        )
    return capacity_j
