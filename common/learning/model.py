"""Build the model, and move its state in and out of one flat float32 vector."""

import inspect
import io
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from common.arrays import Weights
from common.errors import InputError
from common.learning import fast_cnn
from common.learning.cnn import Cnn
from common.learning.compression import Codec
from common.learning.data import Dataset
from common.learning.fast_cnn import Gradients
from common.learning.samples import Samples
from common.plugins import blamed_on, load_function
from common.randomness import generator
from common.settings import Settings

MAX_MODEL_BYTES = 256_000_000
_EVALUATION_BATCH = 100  # small enough for the activations to stay in the CPU's cache


def choose_device(settings: Settings) -> torch.device:
    wanted = settings.train.device
    has_gpu = wanted != "cpu" and torch.cuda.is_available()
    if wanted == "cuda" and not has_gpu:
        raise InputError("train.device=cuda: PyTorch finds no GPU")
    if has_gpu:
        torch.backends.cudnn.deterministic = True
    return torch.device("cuda" if has_gpu else "cpu")


def seed_torch(seed: int, purpose: str, *keys: int) -> None:
    """Initialisers and dropout draw from torch's global generator."""
    torch.manual_seed(int(generator(seed, purpose, *keys).integers(2**63)))


class FlatModel:
    """A module whose parameters, then buffers, are read and written as one vector."""

    def __init__(self, settings: Settings, data: Dataset) -> None:
        self.device = choose_device(settings)
        self.module = _build(settings, data).to(self.device)
        self.trained: list[Tensor] = [p for p in self.module.parameters() if p.requires_grad]
        self._dtype = torch.bfloat16 if settings.train.precision == "bf16" else torch.float32
        is_ours_on_cpu = not settings.model.function and self.device.type == "cpu"
        is_fast = is_ours_on_cpu and fast_cnn.suits(data.test.inputs.shape[1:])
        self._fast = cast(Cnn, self.module) if is_fast else None
        saved = self.module.state_dict().keys()
        self._buffer_names = [name for name, _ in self.module.named_buffers() if name in saved]
        parameters = sum(parameter.numel() for parameter in self.module.parameters())
        size = sum(tensor.numel() for tensor in self._tensors())
        self.codec = Codec(settings.compression, parameters, size - parameters)

    def _tensors(self) -> list[Tensor]:
        # Looked up each time, because a module may replace a buffer instead of updating it.
        return [*self.module.parameters(), *map(self.module.get_buffer, self._buffer_names)]

    def read(self) -> Weights:
        return torch.cat([t.detach().reshape(-1).float() for t in self._tensors()]).cpu().numpy()

    @torch.no_grad()
    def write(self, weights: Weights) -> None:
        tensors = self._tensors()
        parts = torch.tensor(weights).split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_((part if tensor.is_floating_point() else part.round()).view(tensor.shape))

    def tensors_of(self, samples: Samples) -> tuple[Tensor, Tensor]:
        inputs = torch.tensor(samples.inputs, device=self.device)
        if inputs.dtype == torch.uint8:
            inputs = inputs / 255
        return inputs, torch.tensor(samples.labels, dtype=torch.long, device=self.device)

    def loss_and_gradients(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Gradients]:
        """One batch's mean cross-entropy. The module must be in training mode."""
        if self._fast:
            return fast_cnn.loss_and_gradients(self._fast, inputs, labels, self._dtype)
        with torch.autocast(self.device.type, torch.bfloat16, self._dtype == torch.bfloat16):
            loss = nn.functional.cross_entropy(self.module(inputs), labels)
        gradients = torch.autograd.grad(loss, self.trained, materialize_grads=True)
        return loss.detach(), dict(zip(self.trained, gradients, strict=True))

    @torch.no_grad()
    def evaluate(self, test: Samples) -> tuple[float, float]:
        """Accuracy and mean cross-entropy on all of `test`."""
        self.module.eval()
        correct, loss = 0, 0.0
        for start in range(0, len(test), _EVALUATION_BATCH):
            inputs, labels = self.tensors_of(test[start : start + _EVALUATION_BATCH])
            logits = fast_cnn.logits(self._fast, inputs) if self._fast else self.module(inputs)
            correct += int((logits.argmax(1) == labels).sum())
            loss += float(nn.functional.cross_entropy(logits, labels, reduction="sum"))
        return correct / len(test), loss / len(test)

    def saved(self) -> bytes:
        """The state dict, as `torch.save` writes it."""
        state, file = self.module.state_dict(), io.BytesIO()
        torch.save({name: tensor.cpu().contiguous() for name, tensor in state.items()}, file)
        return file.getvalue()


def _build(settings: Settings, data: Dataset) -> nn.Module:
    shape, options = data.test.inputs.shape[1:], settings.model
    if not (reference := options.function):
        with torch.device("meta"):  # takes no memory, so an oversize model is refused at once
            _check_size(Cnn(shape, data.classes, options))
        seed_torch(settings.seed, "model")
        return Cnn(shape, data.classes, options)
    function = load_function("model.function", reference)
    with blamed_on("model.function", reference):
        facts = {"input_shape": shape, "classes": data.classes}
        asked = inspect.signature(function).parameters
        seed_torch(settings.seed, "model")
        module = function(**{name: facts[name] for name in facts if name in asked} | options.args)
        if not isinstance(module, nn.Module):
            raise TypeError(f"it returned {type(module).__name__}, not a torch.nn.Module")
        _try_out(module, data)
    _check_size(module)
    return module


def _try_out(module: nn.Module, data: Dataset) -> None:
    inputs = torch.tensor(data.test.inputs[:2])
    with torch.no_grad():
        logits = module.eval()(inputs / 255 if inputs.dtype == torch.uint8 else inputs)
    if logits.ndim != 2 or logits.shape[1] < data.classes:
        raise ValueError(f"its output has shape {tuple(logits.shape)}, not (batch, {data.classes})")
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise ValueError("it has nothing to train")
    for name, tensor in module.state_dict().items():
        values = tensor.float()
        if not np.isfinite(values.numpy()).all() or not values.to(tensor.dtype).equal(tensor):
            raise ValueError(f"{name} is not finite or does not fit float32")


def _check_size(module: nn.Module) -> None:
    size = 4 * sum(tensor.numel() for tensor in (*module.parameters(), *module.buffers()))
    if size > MAX_MODEL_BYTES:
        raise InputError(
            f"model: {size / 1e6:.0f} MB is over the limit of {MAX_MODEL_BYTES // 10**6} MB"
        )
