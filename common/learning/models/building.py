"""Make the module: the user's, or the built-in one that suits the data."""

import inspect
import logging
import math
from typing import Any

import numpy as np
import torch
from torch import nn

from common.errors import InputError
from common.learning.data.sources import Dataset
from common.learning.dense import Dense
from common.learning.networks import Cnn
from common.learning.objective import Misfit
from common.learning.task import RECONSTRUCTION
from common.settings import Settings

MAX_MODEL_BYTES = 256_000_000

log = logging.getLogger(__name__)


def built_in(shape: tuple[int, ...], data: Dataset, settings: Settings) -> nn.Module:
    def build() -> nn.Module:
        if len(shape) == 3 and min(shape[1:]) >= 4 and data.task is not RECONSTRUCTION:
            return Cnn(shape, data.classes, settings.model)
        outputs = None if data.task is RECONSTRUCTION else data.classes
        return Dense(shape, outputs, settings.model.hidden)

    if np.iscomplexobj(data.test.inputs):
        raise Misfit("it takes no complex inputs; set model.function")
    with torch.device("meta"):  # takes no memory, so an oversize model is refused at once
        check_size(empty := build())
    if isinstance(empty, Dense) and settings.data.function:
        log.info("Samples of shape %s get the built-in dense model; see model.function.", shape)
    return build()


def users_module(
    function: Any, shape: tuple[int, ...], data: Dataset, settings: Settings
) -> nn.Module:
    if isinstance(function, nn.Module):
        return function
    facts = {"input_shape": shape, "classes": data.classes}
    asked = inspect.signature(function).parameters
    module = function(
        **{name: facts[name] for name in facts if name in asked} | settings.model.args
    )
    if not isinstance(module, nn.Module):
        raise Misfit(f"it returned a {type(module).__name__}, not a torch.nn.Module")
    return module


def check_size(module: nn.Module) -> None:
    tensors = (*module.parameters(), *module.buffers())
    size = 4 * sum(math.prod(tensor.shape) * (1 + tensor.is_complex()) for tensor in tensors)
    if size > MAX_MODEL_BYTES:
        raise InputError(
            f"model: {size / 1e6:.0f} MB is over the limit of {MAX_MODEL_BYTES // 10**6} MB"
        )
