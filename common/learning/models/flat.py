"""Wrap a module for nodes to train and the ES to score. `building.build_model` makes one."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from common.arrays import Vector, Weights
from common.data.samples import Dataset, Samples
from common.errors import InputError
from common.learning.compression import Codec
from common.learning.cpu_speedups import fast_cnn
from common.learning.cpu_speedups.stem import Gradients
from common.learning.models.state import State, UnsendableTensor, frozen_in_eval
from common.learning.networks import Cnn
from common.learning.objective import ModelMismatch, Objective
from common.learning.task import CLASSIFICATION, RECONSTRUCTION
from common.settings import Settings
from common.settings.learning import SCORING_BATCH
from common.state.manifest import Manifest
from common.user_code.plugins import plugin
from common.user_code.seeding import seeded


def model_label(settings: Settings) -> str:
    """Return the name by which messages refer to the model."""
    if settings.model.function:
        return str(plugin(settings, "model.function"))
    return "the built-in model"


@contextmanager
def model_errors(settings: Settings) -> Iterator[None]:
    """Turn an error inside the block into an InputError that names the model."""
    with plugin(settings, "model.function").running() if settings.model.function else nullcontext():
        try:
            yield
        except (ModelMismatch, UnsendableTensor) as error:
            raise InputError(f"{model_label(settings)}: {error}") from None


def channels_first(images: NDArray[Any]) -> NDArray[Any]:
    """Move images from PIL's layout, with any channels last, to PyTorch's."""
    return np.ascontiguousarray(np.moveaxis(images, 3, 1)) if images.ndim == 4 else images[:, None]


class FlatModel:
    """This presents a module as one vector: its trained parameters, then all else that changes."""

    # These are set once a forward pass has given lazy layers their weights.
    trained: list[Tensor]
    state: State
    codec: Codec

    def __init__(
        self, module: nn.Module, objective: Objective, data: Dataset, manifest: Manifest
    ) -> None:
        settings, self.rules = manifest.settings, manifest.rules
        self.objective, self.data, self.settings = objective, data, settings
        self.device = objective.device
        self.shortcuts: dict[str, bool] = {}
        self.moves_channels = False
        self.fast: Cnn | None = None
        self._frozen = frozen_in_eval(module) if self.rules.keeps_frozen_parts else []
        self.module = module.to(self.device).eval()
        kinds = {p.dtype for p in module.parameters() if p.is_floating_point()}
        self._input_dtype = kinds.pop() if len(kinds) == 1 else torch.float32
        self._dtype = torch.bfloat16 if settings.train.precision == "bf16" else torch.float32

    @contextmanager
    def session(self, purpose: str, *keys: int) -> Iterator[None]:
        """Seed the generators, reset the module's other state, and name the model in errors."""
        seed, generators = self.settings.seed, self.state.generators
        with seeded(seed, purpose, *keys, own=generators), model_errors(self.settings):
            self.state.reset()
            yield

    def train_mode(self) -> None:
        """Put the module in training mode, except for parts that the user froze in eval mode."""
        self.module.train()
        for part in self._frozen:
            part.eval()

    @contextmanager
    def training(self, weights: Weights, round_: int, node: int) -> Iterator[None]:
        """Set up a node's training, so that it depends on these arguments and on no earlier one."""
        with self.session("dropout", round_, node):
            self.write(weights)
            self.train_mode()
            yield
            self.state.check_constants()

    def read(self) -> Weights:
        return self.state.read()

    def write(self, weights: Weights) -> None:
        self.state.write(weights)

    def _as_input(self, values: NDArray[Any]) -> Tensor:
        values = channels_first(values) if self.moves_channels else values
        inputs = torch.tensor(values, device=self.device)
        inputs = inputs / 255 if inputs.dtype == torch.uint8 else inputs
        return inputs.to(self._input_dtype) if inputs.is_floating_point() else inputs

    def tensors_of(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """Return the samples' inputs and targets as tensors on the model's device."""
        inputs, task = self._as_input(samples.inputs), self.data.task
        if task is RECONSTRUCTION:  # a copy, since a model may write to its input
            is_paired = samples.labels.shape == samples.inputs.shape
            return inputs, self._as_input(samples.labels) if is_paired else inputs.clone()
        kind = torch.long if task is CLASSIFICATION else torch.float32
        return inputs, torch.tensor(samples.labels, dtype=kind, device=self.device)

    def loss_and_gradients(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Gradients]:
        """Return a batch's mean loss and its gradients. The module must be in training mode."""
        if self.fast:
            return fast_cnn.loss_and_gradients(self.fast, inputs, labels, self._dtype)
        mixed = torch.autocast(self.device.type, torch.bfloat16, self._dtype == torch.bfloat16)
        with torch.enable_grad(), mixed:
            loss = self.objective.loss(self.module(inputs), labels)
        gradients = torch.autograd.grad(loss, self.trained, materialize_grads=True)
        return loss.detach(), dict(zip(self.trained, gradients, strict=True))

    def scores(self, test: Samples, weights: Weights) -> dict[str, float]:
        """Return the task's metrics and the mean loss of these weights on the test samples."""
        return self.scores_of(self.sums(test, weights))

    def scores_of(self, sums: Vector) -> dict[str, float]:
        """Return the task's metrics and the mean loss, given the result of `sums`."""
        return self.objective.scores(torch.tensor(sums[2:])) | {"loss": float(sums[1] / sums[0])}

    @torch.no_grad()
    def sums(self, test: Samples, weights: Weights) -> Vector:
        """Return the sample count, summed loss and metric sums. Those of several sets add up."""
        sums, loss = [], 0.0
        with self.session("evaluation"):
            self.write(weights)
            self.module.eval()
            for start in range(0, len(test), SCORING_BATCH):
                inputs, targets = self.tensors_of(test[start : start + SCORING_BATCH])
                outputs = fast_cnn.logits(self.fast, inputs) if self.fast else self.module(inputs)
                sums.append(self.objective.metric_sums(outputs, targets))
                loss += float(self.objective.loss(outputs, targets)) * len(targets)
        return np.append([len(test), loss], torch.stack(sums).sum(0).cpu().numpy())

    @torch.no_grad()
    def answers(self, samples: Samples, state: Mapping[str, Tensor]) -> NDArray[Any]:
        """Load a state dict, and return `Objective.answers` for the samples."""
        found = []
        with self.session("evaluation"):
            self.module.load_state_dict(state)
            self.module.eval()
            for start in range(0, len(samples), SCORING_BATCH):
                inputs, targets = self.tensors_of(samples[start : start + SCORING_BATCH])
                found.append(self.objective.answers(self.module(inputs), targets))
        return torch.cat(found).cpu().numpy()

    def saved(self) -> bytes:
        """Return the state dict's tensors as `torch.save` writes them."""
        tensors = {
            name: value.cpu().to_dense().resolve_conj().contiguous()
            for name, value in self.module.state_dict().items()
            if isinstance(value, Tensor)
        }
        file = io.BytesIO()
        torch.save(tensors, file)
        return file.getvalue()
