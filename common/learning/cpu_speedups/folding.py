"""Use the fused `stem` for a user's `nn.Sequential` that begins like the built-in CNN."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from common.learning.cpu_speedups import stem

_MIN_CHANNELS = 16  # a narrower matrix product is no quicker than the convolution
_BLOCK: dict[type, dict[str, object]] = {
    nn.Conv2d: {"in_channels": 1, "kernel_size": 3, "padding": 1, "padding_mode": "zeros"}
    | {"stride": 1, "dilation": 1},
    nn.BatchNorm2d: {"affine": True, "track_running_stats": True},
    nn.MaxPool2d: {"kernel_size": 2, "stride": 2, "padding": 0, "dilation": 1},
}
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def fold_first_blocks(module: nn.Module) -> list[Callable[[], object]]:
    """Fuse the first block of each suitable `nn.Sequential`, and return functions that undo that.

    The layers stay in place. Only the container's `forward` changes.
    """

    def fold(sequential: nn.Sequential) -> Callable[[], object]:
        vars(sequential)["forward"] = partial(_forward, sequential)
        return lambda: vars(sequential).pop("forward")

    return [
        fold(part)
        for part in module.modules()
        if type(part) is nn.Sequential and "forward" not in vars(part) and _is_block(list(part)[:3])
    ]


def _is_block(layers: list[Any]) -> bool:
    """Return whether the layers are a Conv2d, BatchNorm2d and MaxPool2d that `stem` can compute."""
    return (
        list(map(type, layers)) == list(_BLOCK)
        and layers[0].out_channels >= _MIN_CHANNELS
        and all(
            getattr(layer, name) in (value, (value, value))
            for layer in layers
            for name, value in _BLOCK[type(layer)].items()
        )
        # Folded layers are not called, and so neither would their hooks be.
        and not any(vars(layer).get(name) for layer in layers for name in ("forward", *_HOOKS))
    )


def _forward(sequential: nn.Sequential, input: Any) -> Any:
    layers: list[Any] = list(sequential)
    if _is_block(layers[:3]) and _can_fold(input, layers[1]):
        compute = stem.train_with_autograd if layers[1].training else stem.evaluate
        input, layers = compute(input, *layers[:2]), layers[3:]
    for layer in layers:
        input = layer(input)
    return input


def _can_fold(images: Tensor, norm: nn.BatchNorm2d) -> bool:
    return (
        # With PyTorch's own fused kernels off, as when FLOPs are counted, so is this one.
        bool(torch.backends.mkldnn.enabled)
        and (norm.momentum is not None if norm.training else not torch.is_grad_enabled())
        and not (images.requires_grad or torch.is_autocast_enabled("cpu"))
        and images.dtype == torch.float32
        and images.numel() > 0
        and stem.suits(images.shape[1:])
    )
