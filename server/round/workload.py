"""Size what the nodes train and send, and count the cycles on each node's processor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from common.arrays import Indices, Vector
from common.data.dataset import sample_counts
from common.errors import InputError, log
from common.randomness import uniform
from common.settings import Settings
from common.settings.hardware import FORWARD_SHARE, Cpu
from common.settings.learning import SCORING_BATCH
from common.state.manifest import Manifest
from common.tables.column import plain
from common.wireless.floor import Equipment, Floor
from common.wireless.processors import Work, board_s, local_work
from common.wording import listed, si

_OTHER_MODELS_FACTOR = 10.0
"""The workload moves a board's FLOP/s by about this much."""


class Transmission(NamedTuple):
    """Describes one transmission from the ES."""

    bits: int
    receivers: tuple[int, ...] | None = None
    """These are the nodes that receive it, or None for all."""


@dataclass(frozen=True)
class Workload:
    """Holds each node's number of samples, and the size of what is sent and computed."""

    samples: Indices
    payload_bits: int
    downlink: tuple[Transmission, ...]
    training: Work | None = None
    scoring: Work | None = None
    """Both are counted only if a processor needs them."""
    least_samples: int = 1
    """This is the smallest number of samples on which the model can train."""
    catch_up_bits: int = 0
    """The size of the whole model, if the broadcast is only its change."""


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


def follows_model(cpu: Cpu, settings: Settings) -> bool:
    """Say whether this processor's time depends on the model's work."""
    if cpu.flops_per_s:
        return True
    if cpu == settings.cpu:
        return settings.cycles_from_flops
    return bool(cpu.flops_per_cycle) and not cpu.samples_per_s


def own_workload(manifest: Manifest, names: tuple[str, ...], cpus: Sequence[Cpu]) -> Workload:
    """Size the workload of relayfl's own training. The model is built only if that is needed."""
    settings = manifest.settings
    samples = sample_counts(manifest, names)
    bits, cpu = settings.uplink.payload_bits, settings.cpu
    if cpu.flops_per_cycle and not cpu.samples_per_s and not settings.cycles_from_flops:
        log.warning("Taking the cycles for a sample as given, and not from cpu.flops_per_cycle.")
    if settings.train.steps and settings.was_set("train.epochs"):
        log.warning("train.epochs has no effect beside train.steps; train.steps=null drops that.")
    needs_work = any(follows_model(each, settings) or each.memory_bytes for each in set(cpus))
    in_doubt = 1 in samples and settings.model.function and manifest.rules.screens_lone_samples
    if bits != "model" and not needs_work and not in_doubt:
        return Workload(samples, bits, (Transmission(bits),))

    from common.learning.models import building, trials  # only these need torch

    model = building.load_model(manifest)
    catch_up_bits = 0
    if bits != "model":
        sent_bits = broadcast_bits = bits
    else:
        sent_bits = 8 * model.codec.encoded_bytes
        broadcast_bits = 8 * model.codec.for_downlink().encoded_bytes
        if settings.compression.downlink != "none":
            catch_up_bits = 32 * model.codec.size
    training = scoring = None
    if needs_work:
        training = trials.work_of(model)
        if manifest.members:  # they score the model themselves
            scoring = trials.work_of(model, backward=False)
    least = 2 if in_doubt and not trials.trains_on_one_sample(model) else 1
    downlink = (Transmission(broadcast_bits),)
    return Workload(samples, sent_bits, downlink, training, scoring, least, catch_up_bits)


def cycles_of(work: Workload, cpus: Sequence[Cpu], manifest: Manifest) -> tuple[Vector, Vector]:
    """Return each node's cycles for a round's training, and for scoring its held-out samples."""
    settings = manifest.settings
    held_out = np.array([0 if m.problem else m.test for m in manifest.members] or [0] * len(cpus))
    training, scoring = np.zeros((2, len(cpus)))
    for cpu in set(cpus):
        nodes = np.flatnonzero([each == cpu for each in cpus])
        local = local_work(work.samples[nodes], settings.train)
        training[nodes] = training_cycles(cpu, nodes, work.training, local, settings)
        scoring[nodes] = _scoring_cycles(cpu, nodes, work, held_out[nodes], settings)
    return training, scoring


def training_cycles(
    cpu: Cpu, nodes: Indices, work: Work | None, local: tuple[int, Any, Any], settings: Settings
) -> Vector:
    """Return the cycles of nodes that have this processor. `local` comes from `local_work`."""
    repeats, samples, batches = local
    if cpu.flops_per_s:
        assert work is not None
        seconds = repeats * board_s(cpu, work, samples, batches) + cpu.setup_s
        return np.asarray(seconds * cpu.max_hz, float)
    return np.asarray(repeats * samples * _sample_cycles(cpu, nodes, work, settings), float)


def _scoring_cycles(
    cpu: Cpu, nodes: Indices, work: Workload, held_out: Indices, settings: Settings
) -> Vector:
    if cpu.flops_per_s:
        batches = np.ceil(held_out / SCORING_BATCH)
        return np.asarray(board_s(cpu, work.scoring or Work(0), held_out, batches) * cpu.max_hz)
    forward_share = FORWARD_SHARE
    if work.training and work.scoring and follows_model(cpu, settings):
        forward_share = work.scoring.flops / work.training.flops
    return forward_share * held_out * _sample_cycles(cpu, nodes, work.training, settings)


def _sample_cycles(
    cpu: Cpu, nodes: Indices, work: Work | None, settings: Settings
) -> Vector | float:
    """Return the cycles for one sample. What the user measured comes before the model's FLOPs."""
    if cpu.samples_per_s:
        return cpu.max_hz / cpu.samples_per_s
    if work and cpu.flops_per_cycle and follows_model(cpu, settings):
        return work.flops / cpu.flops_per_cycle
    spread = uniform(settings.seed, "cycles", nodes)
    return cpu.min_cycles_per_sample * (1 - spread) + cpu.max_cycles_per_sample * spread


def check_memory(
    work: Workload, cpus: Sequence[Cpu], names: Sequence[str], settings: Settings
) -> None:
    """Raise InputError if training does not fit into some node's memory."""
    if work.training is None:
        return
    batch = np.minimum(work.samples, settings.train.batch_size).tolist()
    needed = [work.training.memory_bytes(size) for size in batch]
    over = [n for n, cpu in enumerate(cpus) if needed[n] > (cpu.memory_bytes or np.inf)]
    if over:
        node = max(over, key=needed.__getitem__)
        cpu = cpus[node]
        assert cpu.memory_bytes is not None
        fits_alone = work.training.memory_bytes(1) <= cpu.memory_bytes
        cure = "Lower train.batch_size" if fits_alone else "Use a smaller model"
        alike = listed(names[n] for n in over if cpus[n] == cpu)
        raise InputError(
            f"the model does not fit on {alike}: training in batches of {batch[node]} takes at "
            f"least {si(needed[node], 'B')}, and cpu={cpu.name} has {si(cpu.memory_bytes, 'B')}. "
            f"{cure}, or correct cpu.memory_bytes"
        )


def error_factors(work: Workload, cpus: Sequence[Cpu]) -> dict[str, float | None]:
    """Return by processor the factor within which its figures likely hold here, if known."""
    factors: dict[str, float | None] = {}
    for cpu in dict.fromkeys(cpus):
        name = "your processor" if cpu.name == Cpu().name and cpu != Cpu() else cpu.name
        factors[name] = cpu.error_factor
        flops = work.training.flops if work.training else 0
        if cpu.timed_flops and not math.isclose(flops, cpu.timed_flops, rel_tol=0.1):
            factors[name] = max(cpu.error_factor or 1, _OTHER_MODELS_FACTOR)
            log.warning(
                f"cpu={cpu.name} was timed on a model of {si(cpu.timed_flops, 'FLOP')} a sample, "
                f"and this one takes {si(flops, 'FLOP')}. Run relayfl calibrate again."
            )
    return factors
