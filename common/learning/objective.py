"""Compute a task's loss and metrics from whatever a model returns."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from common.data.samples import Dataset
from common.errors import InputError, log
from common.learning.task import CLASSIFICATION, TRIVIAL
from common.settings import Settings
from common.user_code.plugins import plugin
from common.user_code.seeding import seeded

_MAIN_OUTPUTS = ("logits", "prediction", "predictions", "pred", "reconstruction", "out", "output")


class ModelMismatch(ValueError):
    """The model's output does not suit the targets."""


class _Classification:
    def __init__(self, data: Dataset, balance: float) -> None:
        self._classes, self._commonest = data.classes, data.balance.commonest
        self._offsets = None
        if balance:
            counts = torch.tensor(data.balance.train, dtype=torch.float32)
            self._offsets = balance * torch.where(counts > 0, counts / counts.max(), 1).log()

    def logits(self, output: Tensor) -> Tensor:
        """Add the log of each class's frequency to the output, if `train.balance` is set.

        The model then need not learn the frequencies, and its own answers favour rare classes
        (logit adjustment, Menon et al., 2021).
        """
        if self._offsets is None:
            return output
        offsets = functional.pad(self._offsets, (0, output.shape[1] - self._classes))
        return output + offsets.to(output.device)

    def expected_shape(self, targets: Tensor) -> tuple[int, ...]:
        return len(targets), self._classes

    def fits(self, output: Tensor, targets: Tensor) -> bool:
        """Return whether the output has a logit for each class. Extra logits do no harm."""
        return output.ndim == 2 and len(output) == len(targets) and output.shape[1] >= self._classes

    def aligned(self, targets: Tensor, output: Tensor) -> Tensor:
        return targets

    def loss(self, output: Tensor, targets: Tensor) -> Tensor:
        return functional.cross_entropy(self.logits(output), targets)

    def metric_sums(self, output: Tensor, targets: Tensor) -> Tensor:
        """Count, for each class, the correct predictions, all predictions and the true labels."""
        answers = output.argmax(1)
        each = (targets[answers == targets], answers, targets)
        return torch.stack([torch.bincount(found, minlength=output.shape[1]) for found in each])

    def scores(self, metric_sums: Tensor) -> dict[str, float]:
        right, answered, true = metric_sums.view(3, -1)
        f1 = (2 * right / (answered + true))[answered + true > 0]
        return {"accuracy": float(right.sum() / true.sum()), "macro_f1": float(f1.mean())}

    def trivial_sums(self, metric_sums: Tensor) -> Tensor:
        """Return the counts for always predicting the class that is most common in training."""
        true = metric_sums.view(3, -1)[2]
        is_answer = torch.arange(len(true)) == self._commonest
        return torch.stack([true * is_answer, true.sum() * is_answer, true])


class _Regression:
    def __init__(self, data: Dataset) -> None:
        self._scale = data.preprocessor.target_std if data.preprocessor else 1
        self._mean = torch.tensor(data.mean_target)

    def expected_shape(self, targets: Tensor) -> tuple[int, ...]:
        return tuple(targets.shape)

    def fits(self, output: Tensor, targets: Tensor) -> bool:
        """Return whether the output matches the targets one to one.

        Broadcasting does not count, since it would compare every output with every target.
        """
        shapes = [[size for size in each.shape if size != 1] for each in (output, targets)]
        is_flat = min(output.ndim, targets.ndim) == 2 and output.shape[:1] == targets.shape[:1]
        return shapes[0] == shapes[1] or (is_flat and output.numel() == targets.numel())

    def aligned(self, targets: Tensor, output: Tensor) -> Tensor:
        return targets.reshape(output.shape).to(torch.promote_types(output.dtype, torch.float32))

    def loss(self, output: Tensor, targets: Tensor) -> Tensor:
        return functional.mse_loss(output, targets)

    def metric_sums(self, output: Tensor, targets: Tensor) -> Tensor:
        """Return the sum of squared errors, their count, and that sum for predicting the mean."""
        squares = (output.double() - targets).square()
        from_mean = targets.reshape(len(targets), -1) - self._mean.flatten().to(targets.device)
        sums = [float(squares.sum()), squares.numel(), float(from_mean.square().sum())]
        return torch.tensor(sums, dtype=torch.float64)

    def trivial_sums(self, metric_sums: Tensor) -> Tensor:
        return metric_sums[[2, 1]]

    def scores(self, metric_sums: Tensor) -> dict[str, float]:
        return {"rmse": self._scale * math.sqrt(metric_sums[0] / metric_sums[1])}


def choose_device(settings: Settings) -> torch.device:
    """Return the device for `train.device`. On a GPU, also make cuDNN deterministic."""
    wanted = settings.train.device
    has_gpu = wanted != "cpu" and torch.cuda.is_available()
    # On a cluster the workers need the GPUs, and this machine may evaluate on its CPU.
    if wanted == "cuda" and not has_gpu and not settings.runtime.ray_address:
        raise InputError("train.device=cuda: PyTorch finds no GPU")
    if has_gpu:
        torch.backends.cudnn.deterministic = True
    return torch.device("cuda" if has_gpu else "cpu")


class Objective:
    """This computes the loss and the metrics of the data's task, or the user's own loss."""

    def __init__(self, settings: Settings, data: Dataset) -> None:
        has_classes, balance = data.task is CLASSIFICATION, settings.train.balance
        self._kind = _Classification(data, balance) if has_classes else _Regression(data)
        self.is_cross_entropy = has_classes and not (balance or settings.train.loss)
        self._plugin = plugin(settings, "train.loss")
        self.device = choose_device(settings)
        self._users_loss: Any = None
        self._has_warned = False
        if settings.train.loss:
            with seeded(0, "import"), self._plugin.running():
                own = self._plugin.load()
                self._users_loss = own() if inspect.isclass(own) else own
                if isinstance(self._users_loss, torch.nn.Module):
                    if any(parameter.requires_grad for parameter in self._users_loss.parameters()):
                        raise ValueError("it has weights to train, and those belong in the model")
                    self._users_loss.to(self.device)

    def loss(self, outputs: object, targets: Tensor) -> Tensor:
        """Return the batch's mean loss. A user's own loss gets all that the model returned."""
        output = self._main_output(outputs, targets)
        targets = self._kind.aligned(targets, output)
        if self._users_loss is None:
            return self._kind.loss(output, targets)
        with self._plugin.running():
            loss = self._users_loss(outputs, targets)
        if not isinstance(loss, Tensor) or (output.requires_grad and not loss.requires_grad):
            raise InputError(
                f"{self._plugin} returned a {type(loss).__name__} "
                "without a gradient; wanted is a tensor computed from the outputs"
            )
        return loss.mean()

    def metric_sums(self, outputs: object, targets: Tensor) -> Tensor:
        """Return sums that can be added over batches, and from which `scores` gives the metrics."""
        output = self._main_output(outputs, targets)
        return self._kind.metric_sums(output, self._kind.aligned(targets, output))

    def scores(self, metric_sums: Tensor) -> dict[str, float]:
        """Return the model's metrics, and those of the trivial answer."""
        scores = self._kind.scores(metric_sums)
        trivial = self._kind.scores(self._kind.trivial_sums(metric_sums))
        return scores | {TRIVIAL + name: value for name, value in trivial.items()}

    def answers(self, outputs: object, targets: Tensor) -> Tensor:
        """Return a row for each sample: its predicted values, or its class and that probability."""
        output = self._main_output(outputs, targets).float()
        if not isinstance(self._kind, _Classification):
            return output.reshape(len(targets), -1)
        best = output[:, : self._kind.expected_shape(targets)[1]].argmax(1, keepdim=True)
        return torch.hstack([best, self._kind.logits(output).softmax(1).gather(1, best)])

    def _main_output(self, outputs: object, targets: Tensor) -> Tensor:
        """Pick the prediction from a model's outputs, by its name or else by its shape."""
        kind, parts = self._kind, tensors_in(outputs)
        fitting = {
            n: p for n, p in parts.items() if p.is_floating_point() and kind.fits(p, targets)
        }
        shape = kind.expected_shape(targets)
        exact = [name for name, part in fitting.items() if part.shape == shape]
        named = [name for name in fitting if name in _MAIN_OUTPUTS]
        chosen = named or exact or list(fitting)
        if len(chosen) != 1:
            shapes = [f"{n} {p.dtype} of shape {tuple(p.shape)}".strip() for n, p in parts.items()]
            found = ", ".join(shapes) or f"a {type(outputs).__name__}"
            remedy = ", or a dict that names it logits or prediction" if len(parts) > 1 else ""
            raise ModelMismatch(
                f"it returns {found}; wanted is one tensor of real numbers of shape {shape}{remedy}"
            )
        if len(parts) > 1 and not self._has_warned and self._users_loss is None:
            self._has_warned = True
            log.warning(
                "The model has several outputs, and only %s trains; see train.loss.", chosen[0]
            )
        return fitting[chosen[0]]


def tensors_in(outputs: Any) -> dict[str, Tensor]:
    """Return the tensors in a model's output by name, be it a tensor, tuple, dict or object."""
    if isinstance(outputs, Tensor):
        return {"": outputs}
    if hasattr(outputs, "_asdict"):
        outputs = outputs._asdict()
    elif isinstance(outputs, tuple | list):
        outputs = {f"output {place}": part for place, part in enumerate(outputs)}
    items = outputs if isinstance(outputs, Mapping) else getattr(outputs, "__dict__", {})
    return {str(name): part for name, part in items.items() if isinstance(part, Tensor)}
