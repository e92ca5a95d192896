"""Split a module's state into one float32 vector that is sent, and constants that are not."""

import inspect
from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from common.arrays import Weights
from common.data.samples import digest
from common.user_code.modules import is_users
from common.user_code.seeding import GENERATORS

_PLAIN = (bool, int, float, str, type(None), Tensor)
_EXACT_IN_FLOAT32 = 2**24


class UnsendableTensor(ValueError):
    """A tensor changes in training, and cannot be averaged."""


def frozen_in_eval(module: nn.Module) -> list[nn.Module]:
    """Return the submodules that the user put in eval mode on purpose.

    If the whole network is in eval mode, as a loaded one often is, only its frozen parts count.
    """
    found = []
    for child in module.children():
        trained = [parameter.requires_grad for parameter in child.parameters()]
        is_frozen = bool(trained) and not any(trained)
        singled_out = module.training and not (any(trained) and list(child.children()))
        stays = not child.training and (is_frozen or singled_out)
        found += [child] if stays else frozen_in_eval(child)
    return found


class State:
    """This reads and writes the tensors of a module that are sent, and guards those that are not.

    Make it from a newly built module, and then call `choose_sent` to say which tensors are sent.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self._saved = module.state_dict().keys()
        self._attributes = [
            (part, {name: value for name, value in vars(part).items() if isinstance(value, _PLAIN)})
            for part in module.modules()
        ]
        self._buffers = [
            (part, dict(part.named_buffers(recurse=False))) for part in module.modules()
        ]
        loose = [v for _, held in self._attributes for v in held.values() if isinstance(v, Tensor)]
        loose += [buffer for name, buffer in module.named_buffers() if name not in self._saved]
        self._scratch = [(each, each.detach().clone()) for each in loose if not each.requires_grad]
        self._built = {name: tensor.detach().clone() for name, tensor in self.named().items()}
        self._sent: list[str] = []
        self.generators = _generators(module)

    def named(self) -> dict[str, Tensor]:
        """Look up the parameters and then the saved buffers. A module may have replaced one."""
        buffers = (item for item in self.module.named_buffers() if item[0] in self._saved)
        return dict(chain(self.module.named_parameters(), buffers))

    def changed_by(self, training: Callable[[], object]) -> set[str]:
        """Return the names of the tensors that `training` writes to, and always restore them."""
        before = {name: (tensor, tensor._version) for name, tensor in self.named().items()}
        try:
            training()
            return self._changed_since(before)
        finally:
            self.reset()
            with torch.no_grad():
                for name, tensor in self.named().items():
                    built = self._built.get(name)
                    fits = built is not None and built.shape == tensor.shape
                    if fits and not _same(tensor, self._built[name]):
                        tensor.copy_(self._built[name])

    def _changed_since(self, before: dict[str, tuple[Tensor, int]]) -> set[str]:
        changed = {
            name
            for name, tensor in self.named().items()
            if tensor is not before[name][0]
            or tensor._version != before[name][1]
            or not _same(tensor, self._built[name])
        }
        for path, part in self.module.named_modules():  # on constant input, a mean may not move
            if isinstance(part, _NormBase) and part.training:
                changed |= {name for name, _ in part.named_buffers(path)} & before.keys()
        late = self.module.state_dict().keys() - self._saved
        if late:
            raise UnsendableTensor(f"{min(late)} appears in training; create it in the constructor")
        for name, tensor in self.named().items():
            if tensor.shape != self._built[name].shape:
                raise UnsendableTensor(f"{name} changes its shape in training")
        return changed

    def choose_sent(self, names: Iterable[str]) -> None:
        """Choose the tensors that are sent, in the vector's order. All others are constants."""
        self._sent = list(names)
        for name in self._sent:
            values = _real(self._built.pop(name))
            limit = 3e38 if values.is_floating_point() else _EXACT_IN_FLOAT32
            if not (values.double().abs() < limit).all():
                raise UnsendableTensor(
                    f"{name} changes in training, but is not finite or does not fit float32"
                )

    def size(self, names: Iterable[str] | None = None) -> int:
        """Return the number of real values in these tensors, or by default in all that are sent."""
        named = self.named()
        return sum(_real(named[name]).numel() for name in (self._sent if names is None else names))

    def digest(self) -> str:
        """Return a digest of the vector's layout, and of the constants that each process builds."""
        named = self.named()
        layout = np.array(repr([(name, tuple(named[name].shape)) for name in self._sent]))
        return digest([layout, *map(_bytes, self._built.values())])

    def reset(self) -> None:
        """Forget what an earlier node's training left outside the vector."""
        for part, attributes in self._attributes:
            vars(part).update(attributes | {"training": part.training})
        for part, buffers in self._buffers:
            for name, buffer in buffers.items():
                if getattr(part, name) is not buffer:
                    setattr(part, name, buffer)
        for tensor, built in self._scratch:
            if not _same(tensor, built):
                tensor.detach().resize_as_(built).copy_(built)

    def check_constants(self) -> None:
        """Raise UnsendableTensor if a tensor that is not sent has changed."""
        named = self.named() if self._built else {}
        for name, built in self._built.items():
            if not _same(named[name], built):
                raise UnsendableTensor(
                    f"{name} changed, though it did not in the first steps and so is not sent. "
                    "Write to it in every training step, if only with .add_(0)"
                )

    def read(self) -> Weights:
        """Return the tensors that are sent, as one float32 vector."""
        named = self.named()
        parts = [_real(named[name].detach()).reshape(-1).float() for name in self._sent]
        return torch.cat(parts).cpu().numpy()

    @torch.no_grad()
    def write(self, weights: Weights) -> None:
        """Copy a vector from `read` back into the module."""
        named = self.named()
        tensors = [_real(named[name]) for name in self._sent]
        parts = torch.tensor(weights).split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_((part if tensor.is_floating_point() else part.round()).view(tensor.shape))


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _bytes(tensor: Tensor) -> np.ndarray:
    dense = tensor.detach().cpu().to_dense().resolve_conj()
    dense = dense.dequantize() if dense.is_quantized else dense
    return dense.reshape(-1).contiguous().view(torch.uint8).numpy()


def _same(one: Tensor, other: Tensor) -> bool:
    """Compare two tensors bit for bit, so that NaN equals itself."""
    return one.shape == other.shape and np.array_equal(_bytes(one), _bytes(other))


def _generators(module: nn.Module) -> list[object]:
    """Find the random generators that the module holds, or that are globals of its source files."""
    values: list[object] = []
    for part in module.modules():
        held = list(vars(part).values())
        values += held
        forward = getattr(type(part), "forward", None)  # a TorchScript class has none
        for each in (forward, *held):
            function = inspect.unwrap(each) if inspect.isfunction(each) else None
            home = getattr(function, "__globals__", {})
            if home and inspect.isfunction(each) and is_users(each.__code__.co_filename):
                values += [home[name] for name in sorted(home)]
            elif not isinstance(each, (nn.Module, Tensor, *GENERATORS)):  # such as a transform
                values += getattr(each, "__dict__", {}).values()
    return list({id(value): value for value in values if isinstance(value, GENERATORS)}.values())
