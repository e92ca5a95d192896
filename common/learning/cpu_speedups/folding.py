"""Compute a user's `nn.Sequential` through `stem`, where it begins as the built-in CNN does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from common.learning.cpu_speedups import stem

_FEWEST_CHANNELS = 16  # a narrower matrix product is no quicker than the convolution
_BLOCK: dict[type, dict[str, object]] = {
    nn.Conv2d: {"in_channels": 1, "kernel_size": 3, "padding": 1, "padding_mode": "zeros"}
    | {"stride": 1, "dilation": 1},
    nn.BatchNorm2d: {"affine": True, "track_running_stats": True},
    nn.MaxPool2d: {"kernel_size": 2, "stride": 2, "padding": 0, "dilation": 1},
}
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def fold_first_blocks(module: nn.Module) -> list[Callable[[], object]]:
    """Returns what undoes it. The layers stay in place; only their chain's `forward` changes."""

    def fold(chain: nn.Sequential) -> Callable[[], object]:
        vars(chain)["forward"] = partial(_forward, chain)
        return lambda: vars(chain).pop("forward")

    return [
        fold(part)
        for part in module.modules()
        if type(part) is nn.Sequential and "forward" not in vars(part) and _is_block(list(part)[:3])
    ]


def _is_block(layers: list[Any]) -> bool:
    return (
        list(map(type, layers)) == list(_BLOCK)
        and layers[0].out_channels >= _FEWEST_CHANNELS
        and all(
            getattr(layer, name) in (value, (value, value))
            for layer in layers
            for name, value in _BLOCK[type(layer)].items()
        )
        # Folded layers are not called, and so neither would their hooks be.
        and not any(vars(layer).get(name) for layer in layers for name in ("forward", *_HOOKS))
    )


def _forward(chain: nn.Sequential, input: Any) -> Any:
    layers: list[Any] = list(chain)
    if _is_block(layers[:3]) and _folds_now(input, layers[1]):
        compute = stem.train_traced if layers[1].training else stem.evaluate
        input, layers = compute(input, *layers[:2]), layers[3:]
    for layer in layers:
        input = layer(input)
    return input


def _folds_now(images: Tensor, norm: nn.BatchNorm2d) -> bool:
    return (
        # With PyTorch's own fused kernels off, as when FLOPs are counted, so is this one.
        bool(torch.backends.mkldnn.enabled)
        and (norm.momentum is not None if norm.training else not torch.is_grad_enabled())
        and not (images.requires_grad or torch.is_autocast_enabled("cpu"))
        and images.dtype == torch.float32
        and images.numel() > 0
        and stem.suits(images.shape[1:])
    )
