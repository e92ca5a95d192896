"""Make the model, the user's or a built-in one, and find out what of it must be sent."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from common.data.dataset import dataset_for_model
from common.data.samples import Dataset
from common.errors import InputError, log
from common.learning.compression import Codec
from common.learning.cpu_speedups import stem
from common.learning.cpu_speedups.shortcuts import take_shortcuts
from common.learning.models import trials
from common.learning.models.flat import FlatModel, channels_first, model_errors, model_label
from common.learning.models.state import State
from common.learning.networks import Cnn, Dense
from common.learning.objective import ModelMismatch, Objective
from common.learning.task import RECONSTRUCTION
from common.settings import Settings
from common.state.manifest import Manifest
from common.user_code.plugins import plugin
from common.user_code.seeding import seeded

MAX_MODEL_BYTES = 256_000_000


def load_model(manifest: Manifest) -> FlatModel:
    """Build the model of a run, on the data that the run's settings name."""
    return build_model(manifest, dataset_for_model(manifest))


def build_model(manifest: Manifest, data: Dataset) -> FlatModel:
    """Build the model, try it on a few samples, and choose which of its tensors are sent."""
    settings = manifest.settings
    objective = Objective(settings, data)
    moves_channels = data.test.from_pil and manifest.rules.converts_inputs
    try:
        model = _tried_out(objective, data, manifest, moves_channels)
    except InputError as error:
        if not moves_channels:
            raise
        try:  # the model may move them itself
            model = _tried_out(objective, data, manifest, moves_channels=False)
        except InputError:
            raise error from None
    model.trained = [p for p in model.module.parameters() if p.requires_grad]
    model.state = State(model.module)
    with model_errors(settings):
        model.codec = _choose_what_travels(model, manifest)
        model.train_mode()
    if manifest.model_digest not in (None, model.state.digest()):
        raise InputError(
            f"{model_label(settings)} has other shapes or frozen weights than when this run began. "
            "Frozen weights are not sent, so seed any generator of your own that makes them"
        )
    return model


def _tried_out(
    objective: Objective, data: Dataset, manifest: Manifest, moves_channels: bool
) -> FlatModel:
    settings = manifest.settings
    sample, reference = data.test.inputs[:1], settings.model.function
    shape = (channels_first(sample) if moves_channels else sample).shape[1:]
    make: Callable[..., nn.Module] = built_in
    if reference:
        with seeded(0, "import"):
            function = plugin(settings, "model.function").load()
        make = partial(users_module, function)
    with seeded(settings.seed, "model"), model_errors(settings):
        model = FlatModel(make(shape, data, settings), objective, data, manifest)
        model.moves_channels = moves_channels
        trials.try_forward(model)
    check_size(model.module)
    suits = not reference and stem.suits(shape) and objective.is_cross_entropy
    if suits and isinstance(model.module, Cnn) and model.device.type == "cpu":
        model.fast = model.module
    return model


def _choose_what_travels(model: FlatModel, manifest: Manifest) -> Codec:
    settings = manifest.settings
    if not model.trained:
        raise ModelMismatch("it has nothing to train")
    module, state = model.module, model.state
    is_users = settings.model.function or settings.train.loss
    if is_users and manifest.rules.keeps_frozen_parts:
        first = [name for name, p in module.named_parameters() if p.requires_grad]
        changing = trials.changed_in_training(model)
        if settings.model.function and model.device.type == "cpu":
            model.shortcuts = take_shortcuts(module, partial(trials.observe, model))
    else:
        first = [name for name, _ in module.named_parameters()]
        changing = set(state.named())
    state.choose_sent([*first, *(name for name in state.named() if name in changing - set(first))])
    parameters = state.size(first)
    return Codec(settings.compression, parameters, state.size() - parameters)


def built_in(shape: tuple[int, ...], data: Dataset, settings: Settings) -> nn.Module:
    """Return the built-in CNN for images, and else the built-in dense model."""

    def build() -> nn.Module:
        if len(shape) == 3 and min(shape[1:]) >= 4 and data.task is not RECONSTRUCTION:
            return Cnn(shape, data.classes, settings.model)
        outputs = None if data.task is RECONSTRUCTION else data.classes
        return Dense(shape, outputs, settings.model.hidden)

    if np.iscomplexobj(data.test.inputs):
        raise ModelMismatch("it takes no complex inputs; set model.function")
    with torch.device("meta"):  # takes no memory, so an oversize model is refused at once
        empty = build()
    check_size(empty)
    if isinstance(empty, Dense) and settings.data.function:
        log.info("Samples of shape %s get the built-in dense model; see model.function.", shape)
    return build()


def users_module(
    function: Any, shape: tuple[int, ...], data: Dataset, settings: Settings
) -> nn.Module:
    """Call the user's function with the arguments that it asks for, and return its module."""
    if isinstance(function, nn.Module):
        return function
    facts = {"input_shape": shape, "classes": data.classes}
    asked = inspect.signature(function).parameters
    arguments = {name: facts[name] for name in facts if name in asked} | settings.model.args
    module = function(**arguments)
    if not isinstance(module, nn.Module):
        raise ModelMismatch(f"it returned a {type(module).__name__}, not a torch.nn.Module")
    return module


def check_size(module: nn.Module) -> None:
    """Raise InputError if the module is too large to be sent."""
    tensors = (*module.parameters(), *module.buffers())
    size = sum(tensor.numel() * (8 if tensor.is_complex() else 4) for tensor in tensors)
    if size > MAX_MODEL_BYTES:
        raise InputError(
            f"model: {size / 1e6:.0f} MB is over the limit of {MAX_MODEL_BYTES // 10**6} MB"
        )
