"""Model the time, the energy and the memory that training takes on a processor."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from common.arrays import Indices, Vector
from common.settings.hardware import Cpu
from common.settings.learning import Train


@dataclass(frozen=True)
class Work:
    """This is the work that a model asks of any processor.

    `flops` and `map_values` are for one sample. The memory is a fixed part plus a part per sample.
    """

    flops: float
    map_values: float = 0
    """This is the number of values that convolutions write."""
    weights: int = 0
    """This is the number of weights that each batch updates."""
    fixed_bytes: float = 0
    sample_bytes: float = 0

    def memory_bytes(self, batch: int) -> float:
        return self.fixed_bytes + batch * self.sample_bytes


def batch_count(samples: Indices, size: int) -> Indices:
    """Return each node's batches in an epoch. A last batch of one sample joins the one before."""
    joined = (size > 1) & (samples > size) & (samples % size == 1)
    return -(-samples // size) - joined


def local_work(samples: Indices, options: Train) -> tuple[int, Indices, Indices]:
    """Return a round's epochs or steps, and each node's samples and batches in one of them."""
    if options.steps:
        return options.steps, np.minimum(samples, options.batch_size), np.minimum(samples, 1)
    return options.epochs, samples, batch_count(samples, options.batch_size)


def board_s(cpu: Cpu, work: Work, samples: Any, batches: Any) -> Any:
    """Return the time that a measured board takes for so many samples in so many batches.

    Each sample takes time for its FLOPs and for memory traffic, which dominates thin convolutions.
    Each batch takes a fixed time and that of the weight update, which dominate small batches.
    """
    sample_s = work.flops / (cpu.flops_per_s or np.inf)
    sample_s += work.map_values / (cpu.map_values_per_s or np.inf)
    batch_s = cpu.batch_s + work.weights / (cpu.weights_per_s or np.inf)
    return samples * sample_s + batches * batch_s


@dataclass(frozen=True)
class Processors:
    """These are the nodes' processors, as one array for each `Cpu` attribute of the same name.

    A measured processor has one speed. Its seconds are counted in cycles of a nominal `max_hz`.
    """

    max_hz: Vector
    slowest_hz: Vector
    thriftiest_hz: Vector
    switched: Vector
    steady_w: Vector
    idle_w: Vector

    @classmethod
    def of(cls, cpus: Sequence[Cpu]) -> "Processors":
        return cls(*(np.array([getattr(cpu, f.name) for cpu in cpus], float) for f in fields(cls)))

    def __getitem__(self, nodes: Any) -> "Processors":
        return Processors(*(values[nodes] for values in vars(self).values()))

    @property
    def are_alike(self) -> bool:
        return all((values == values[:1]).all() for values in vars(self).values())

    def energy_j(self, cycles: Vector, hz: Vector) -> Vector:
        """Return κ C f² + P C / f for C cycles at the clock f; κ is `switched`, P `steady_w`."""
        busy_s = np.divide(cycles, hz, out=np.zeros(len(hz)), where=cycles > 0)
        return self.switched * cycles * hz**2 + self.steady_w * busy_s
