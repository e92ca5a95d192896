"""Try a model out on test samples, before any node trains it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from common.errors import InputError, log
from common.learning.cpu_speedups.shortcuts import TrialTensors
from common.learning.models.flat import FlatModel, model_label
from common.learning.objective import ModelMismatch, tensors_in
from common.learning.task import CLASSIFICATION
from common.settings.hardware import FLOPS_PER_WEIGHT, FORWARD_SHARE
from common.wireless.processors import Work

_STEPS = 3
_BATCH = 8


def first_samples(model: FlatModel, count: int, start: int = 0) -> tuple[Tensor, Tensor]:
    """Return `count` test samples from `start` on. A small test set is repeated."""
    test = model.data.test
    return model.tensors_of(test[(start + np.arange(count)) % len(test)])


@torch.no_grad()
def try_forward(model: FlatModel) -> None:
    """Run two samples through the model and its loss, and add a hint to any common error."""
    data = model.data
    inputs, targets = first_samples(model, 2)
    try:
        outputs = model.module(inputs)
    except RuntimeError as error:
        found = f"Its input is {inputs.dtype} of shape {tuple(inputs.shape)}"
        if inputs.ndim == 4 and inputs.shape[3] in (1, 3) and inputs.shape[1] > 4:
            found += ", channels last; convolutions want them first, as ToTensor gives"
        error.args = (f"{error}. {found}",)
        raise
    try:
        model.objective.loss(outputs, targets)
    except ModelMismatch as error:
        width = outputs[0].numel() if isinstance(outputs, Tensor) and outputs.ndim else None
        if data.task is not CLASSIFICATION:
            raise ModelMismatch(f"{error}, for train.task={data.task.name}") from None
        if data.balance.lowest == 1 and width == data.classes - 1:
            raise InputError(
                f"the data's labels start at 1 and end at {width}, but class numbers count "
                "from 0: subtract 1 from them"
            ) from None
        remedy = ". If the labels are a quantity, set train.task=regression" if width == 1 else ""
        raise ModelMismatch(f"{error}, a logit for each class{remedy}") from None


def changed_in_training(model: FlatModel) -> set[str]:
    """Return the names of the tensors that training changes.

    The steps are run twice, to warn if the seed does not make them repeat.
    """
    size, losses = min(model.settings.train.batch_size, _BATCH), list[float]()
    changing = model.state.changed_by(lambda: losses.extend(try_steps(model, size)))
    model.state.changed_by(lambda: losses.extend(try_steps(model, size)))
    if not np.allclose(losses[:_STEPS], losses[_STEPS:], rtol=1e-5, atol=0, equal_nan=True):
        log.warning(
            "%s draws from a source that the seed does not reach, so runs will not repeat. "
            "Use torch's, NumPy's or Python's global generator, or keep one on the module.",
            model_label(model.settings),
        )
    return changing


def try_steps(model: FlatModel, size: int) -> list[float]:
    """Train on a few batches, and return their losses. This overwrites the weights."""
    losses = []
    with model.session("trial"):
        model.train_mode()
        for step in range(_STEPS):
            batch = first_samples(model, size, step * size)
            losses.append(float(model.loss_and_gradients(*batch)[0]))
            with torch.no_grad():  # what follows the weights, such as their average, moves too
                for parameter in model.trained:
                    parameter.add_(1e-3)
    return losses


def trains_on_one_sample(model: FlatModel) -> bool:
    """Return whether a batch of one sample can train. With BatchNorm, for example, it may not.

    This overwrites the weights.
    """
    try:
        try_steps(model, 1)
    except ValueError:
        return False
    return True


def work_of(model: FlatModel, backward: bool = True) -> Work:
    """Count the work per sample of training, or of scoring if `backward` is false.

    This overwrites the buffers.
    """
    from common.learning.models import counting  # PyTorch's counter is slow to import

    inputs, targets = first_samples(model, 2)
    samples, settings = len(inputs), model.settings

    def run() -> None:
        loss = model.objective.loss(model.module(inputs), targets)
        if backward:
            loss.backward()

    count = counting.count if model.rules.counts_every_layer else counting.count_as_pytorch
    with model.session("trial"), torch.enable_grad():
        model.train_mode()
        found = count(model.module, run)
    model.module.zero_grad()
    flops = found.flops / samples
    if flops == 0:
        log.warning(
            "PyTorch counts no FLOPs in %s: taking 6 for each weight.", model_label(settings)
        )
        flops = FLOPS_PER_WEIGHT * model.codec.parameters * (1.0 if backward else FORWARD_SHARE)
    if not backward:
        return Work(flops, found.map_values / samples)
    weights = model.codec.parameters
    tensors = (*model.module.parameters(), *model.module.buffers())
    held_bytes = sum(tensor.nbytes for tensor in tensors if tensor.layout == torch.strided)
    fixed_bytes = held_bytes + 4 * weights * settings.train.copies_of_weights
    return Work(flops, found.map_values / samples, weights, fixed_bytes, found.kept_bytes / samples)


def observe(model: FlatModel) -> TrialTensors:
    """Return the outputs, gradients and buffers for a few samples. The model is not changed."""
    found: TrialTensors = {}

    def record(kind: str, tensors: Mapping[Any, Tensor]) -> None:
        found[kind] = [1.0 * tensor.detach().to_dense() for tensor in tensors.values()]

    def step(size: int) -> None:
        inputs, targets = first_samples(model, size)
        with torch.enable_grad():
            outputs = model.module(inputs)
            loss = model.objective.loss(outputs, targets)
        gradients = torch.autograd.grad(loss, model.trained, materialize_grads=True)
        record(f"outputs for {size}", tensors_in(outputs))
        record(f"gradients for {size}", dict(enumerate(gradients)))

    def run_all() -> None:
        with model.session("trial"), torch.no_grad():
            model.module.eval()
            record("evaluation", tensors_in(model.module(first_samples(model, _BATCH)[0])))
            model.train_mode()
            step(min(model.settings.train.batch_size, _BATCH))
            buffers = model.module.named_buffers()
            record("buffers", {name: each for name, each in buffers if each.is_floating_point()})
        # One sample has its own kernels and strides. Not every model takes it.
        with suppress(InputError), model.session("trial"):
            step(1)

    model.state.changed_by(run_all)
    return found
