"""Build the model, and train and score it on batches."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from common.arrays import Weights
from common.errors import InputError
from common.learning.compression import Codec
from common.learning.cpu_speedups import fast_cnn, stem
from common.learning.cpu_speedups.shortcuts import take_shortcuts
from common.learning.cpu_speedups.stem import Gradients
from common.learning.data.samples import Samples
from common.learning.data.sources import Dataset
from common.learning.models import trials
from common.learning.models.building import built_in, check_size, users_module
from common.learning.models.state import State, Unsendable, frozen_in_eval
from common.learning.networks import Cnn
from common.learning.objective import Misfit, Objective
from common.learning.task import CLASSIFICATION, RECONSTRUCTION
from common.settings import Settings
from common.user_code.plugins import blamed_on, label, load_anew
from common.user_code.seeding import seeded

_EVALUATION_BATCH = 100  # small enough for the activations to stay in the CPU's cache
_KEY = "model.function"

log = logging.getLogger(__name__)


def choose_device(settings: Settings) -> torch.device:
    wanted = settings.train.device
    has_gpu = wanted != "cpu" and torch.cuda.is_available()
    # On a cluster the workers need the GPUs, and this machine may evaluate on its CPU.
    if wanted == "cuda" and not has_gpu and not settings.runtime.ray_address:
        raise InputError("train.device=cuda: PyTorch finds no GPU")
    if has_gpu:
        torch.backends.cudnn.deterministic = True
    return torch.device("cuda" if has_gpu else "cpu")


class FlatModel:
    """A module whose trained parameters, then its other changing tensors, are one vector."""

    def __init__(self, settings: Settings, data: Dataset) -> None:
        self.device = choose_device(settings)
        self.settings, self.data = settings, data
        self._is_format_1 = settings.origin.format_version == 1
        self._dtype = torch.bfloat16 if settings.train.precision == "bf16" else torch.float32
        self.objective = Objective(settings, data, self.device)
        self._channels_first = data.test.from_pil and not self._is_format_1
        self._fast: Cnn | None = None
        self.shortcuts: dict[str, bool] = {}
        try:
            self._build()
        except InputError as error:
            if not self._channels_first:
                raise
            self._channels_first = False  # the model may do that itself
            try:
                self._build()
            except InputError:
                raise error from None
        self.trained: list[Tensor] = [p for p in self.module.parameters() if p.requires_grad]
        self.state = State(self.module)
        with self._blamed():
            self.codec = self._choose_what_travels()
            self.train_mode()
        if settings.origin.model_digest not in (None, self.state.digest()):
            raise InputError(
                f"{self.label} has other shapes or frozen weights than when this run began. "
                "Frozen weights are not sent, so seed any generator of your own that makes them"
            )

    @property
    def label(self) -> str:
        reference = self.settings.model.function
        return label(_KEY, reference) if reference else "the built-in model"

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        reference, folder = self.settings.model.function, self.settings.origin.working_folder
        with blamed_on(_KEY, reference, folder) if reference else nullcontext():
            try:
                yield
            except (Misfit, Unsendable) as error:
                raise InputError(f"{self.label}: {error}") from None

    def _build(self) -> None:
        settings, data, reference = self.settings, self.data, self.settings.model.function
        shape = self._laid_out(data.test.inputs[:1]).shape[1:]
        if reference:
            with seeded(0, "import"):
                function = load_anew(_KEY, reference, settings.origin.working_folder)
        with seeded(settings.seed, "model"), self._blamed():
            module = (
                users_module(function, shape, data, settings)
                if reference
                else built_in(shape, data, settings)
            )
            self._frozen = [] if self._is_format_1 else frozen_in_eval(module)
            self.module = module.to(self.device).eval()
            kinds = {p.dtype for p in module.parameters() if p.is_floating_point()}
            self._input_dtype = kinds.pop() if len(kinds) == 1 else torch.float32
            trials.try_forward(self)  # this also gives lazy layers their weights
        check_size(module)
        suits = isinstance(module, Cnn) and not reference and stem.suits(shape)
        if suits and self.device.type == "cpu" and self.objective.is_cross_entropy:
            self._fast = cast(Cnn, module)

    def _choose_what_travels(self) -> Codec:
        if not self.trained:
            raise Misfit("it has nothing to train")
        named = self.state.named()
        is_all_ours = not self.settings.model.function and not self.settings.train.loss
        if self._is_format_1 or is_all_ours:  # everything
            first, changing = [name for name, _ in self.module.named_parameters()], set(named)
        else:
            first = [name for name, p in self.module.named_parameters() if p.requires_grad]
            changing = trials.changed_in_training(self)
            if self.settings.model.function and self.device.type == "cpu":
                self.shortcuts = take_shortcuts(self.module, partial(trials.observe, self))
        self.state.travel([*first, *(name for name in named if name in changing - set(first))])
        parameters = self.state.size(first)
        return Codec(self.settings.compression, parameters, self.state.size() - parameters)

    def flops_per_sample(self) -> float:
        """Forward and back, by PyTorch's counter, which sees matrix products and convolutions."""
        from torch.nn.attention import SDPBackend, sdpa_kernel
        from torch.utils.flop_counter import FlopCounterMode

        inputs, targets = trials.first_samples(self, 2)
        # The counter does not know the fused kernels of recurrent layers and attention.
        unfused = torch.backends.mkldnn.flags(False, allow_tf32=None), sdpa_kernel(SDPBackend.MATH)
        with self.session("trial"), torch.enable_grad(), unfused[0], unfused[1]:
            self.train_mode()
            with FlopCounterMode(display=False) as counter:
                self.objective.loss(self.module(inputs), targets).backward()
        self.module.zero_grad()
        if not (flops := counter.get_total_flops()):
            log.warning("PyTorch counts no FLOPs in %s: taking 6 for each weight.", self.label)
        return flops / len(inputs) or 6.0 * self.codec.parameters

    def trains_on_one_sample(self) -> bool:
        """BatchNorm, for one, needs two. This spoils the weights."""
        try:
            trials.try_steps(self, 1)
        except ValueError:
            return False
        return True

    @contextmanager
    def session(self, purpose: str, *keys: int) -> Iterator[None]:
        with seeded(self.settings.seed, purpose, *keys, own=self.state.generators), self._blamed():
            self.state.reset()
            yield

    def train_mode(self) -> None:
        self.module.train()
        for part in self._frozen:
            part.eval()

    @contextmanager
    def training(self, weights: Weights, round_: int, node: int) -> Iterator[None]:
        """Inside, what happens depends on these arguments alone, not on what trained before."""
        with self.session("dropout", round_, node):
            self.write(weights)
            self.train_mode()
            yield
            self.state.check_constants()

    def read(self) -> Weights:
        return self.state.read()

    def write(self, weights: Weights) -> None:
        self.state.write(weights)

    def _laid_out(self, inputs: NDArray[Any]) -> NDArray[Any]:
        if not self._channels_first:
            return inputs
        return (
            np.ascontiguousarray(np.moveaxis(inputs, 3, 1)) if inputs.ndim == 4 else inputs[:, None]
        )

    def _as_input(self, values: NDArray[Any]) -> Tensor:
        inputs = torch.tensor(self._laid_out(values), device=self.device)
        inputs = inputs / 255 if inputs.dtype == torch.uint8 else inputs
        return inputs.to(self._input_dtype) if inputs.is_floating_point() else inputs

    def tensors_of(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """Inputs and targets."""
        inputs, task = self._as_input(samples.inputs), self.data.task
        if task is RECONSTRUCTION:  # a copy, since a model may write to its input
            is_paired = samples.labels.shape == samples.inputs.shape
            return inputs, self._as_input(samples.labels) if is_paired else inputs.clone()
        kind = torch.long if task is CLASSIFICATION else torch.float32
        return inputs, torch.tensor(samples.labels, dtype=kind, device=self.device)

    def loss_and_gradients(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Gradients]:
        """One batch's mean loss. The module must be in training mode."""
        if self._fast:
            return fast_cnn.loss_and_gradients(self._fast, inputs, labels, self._dtype)
        mixed = torch.autocast(self.device.type, torch.bfloat16, self._dtype == torch.bfloat16)
        with torch.enable_grad(), mixed:
            loss = self.objective.loss(self.module(inputs), labels)
        gradients = torch.autograd.grad(loss, self.trained, materialize_grads=True)
        return loss.detach(), dict(zip(self.trained, gradients, strict=True))

    @torch.no_grad()
    def scores(self, test: Samples, weights: Weights) -> dict[str, float]:
        """The task's metrics and the mean loss, on all of `test`."""
        tallies, loss = [], 0.0
        with self.session("evaluation"):
            self.write(weights)
            self.module.eval()
            for start in range(0, len(test), _EVALUATION_BATCH):
                inputs, targets = self.tensors_of(test[start : start + _EVALUATION_BATCH])
                outputs = fast_cnn.logits(self._fast, inputs) if self._fast else self.module(inputs)
                tallies.append(self.objective.tally(outputs, targets))
                loss += float(self.objective.loss(outputs, targets)) * len(targets)
        return self.objective.scores(torch.stack(tallies).sum(0)) | {"loss": loss / len(test)}

    def saved(self) -> bytes:
        """The state dict's tensors, as `torch.save` writes them."""
        state, file = self.module.state_dict(), io.BytesIO()
        tensors = {name: value for name, value in state.items() if isinstance(value, Tensor)}
        torch.save(
            {name: each.cpu().to_dense().contiguous() for name, each in tensors.items()}, file
        )
        return file.getvalue()
