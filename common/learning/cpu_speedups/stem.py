"""A 3×3 convolution of grey images, its BatchNorm and a 2×2 max-pooling, as one step on a CPU.

The convolution is linear in the image's patches, so its batch statistics follow from theirs.
BatchNorm then folds into the kernel, and never visits the large output.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

Gradients = dict[Tensor, Tensor]
"""The loss's gradient by each parameter that it depends on."""


def suits(shape: tuple[int, ...]) -> bool:
    """With colour, the patches cost more than they save."""
    return len(shape) == 3 and shape[0] == 1 and shape[1] % 2 == shape[2] % 2 == 0


def evaluate(images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d) -> Tensor:
    """The pooled maps under the running statistics, without gradients."""
    assert norm.running_mean is not None and norm.running_var is not None
    running = (norm.running_mean, norm.running_var)
    kernel, shift = nn.utils.fuse_conv_bn_weights(
        conv.weight, conv.bias, *running, norm.eps, norm.weight, norm.bias
    )
    corners = (_patches(images).T @ kernel.flatten(1).T).view(4, -1, len(kernel))
    return _as_maps(corners.amax(0).add_(shift), images)


def train(
    images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d
) -> tuple[Tensor, Callable[[Tensor], Gradients]]:
    """The pooled maps, and the way back from the loss's gradient by them, to be taken once.

    The convolution's bias has no gradient, because the BatchNorm removes the mean.
    """
    assert norm.running_mean is not None and norm.running_var is not None
    patches, kernel = _patches(images), conv.weight.flatten(1)
    centre, count = patches.mean(1), patches.shape[1]
    patches -= centre[:, None]
    covariance = kernel @ (patches @ patches.T) / count  # of each channel with each tap
    variance = torch.linalg.vecdot(covariance, kernel).clamp_(min=0)
    momentum = count_batch(norm)
    mean = kernel @ centre if conv.bias is None else conv.bias.addmv(kernel, centre)
    norm.running_mean.lerp_(mean, momentum)
    norm.running_var.lerp_(variance * (count / (count - 1)), momentum)

    inverse_std = torch.rsqrt(variance + norm.eps)
    scale = (norm.weight * inverse_std)[:, None]
    corners = (patches.T @ (kernel * scale).T).view(4, -1, len(kernel))
    pooled = corners.amax(0)
    winners = corners.eq_(pooled)

    def backward(gradient: Tensor) -> Gradients:
        gradient = gradient.permute(0, 2, 3, 1).reshape(-1, len(kernel))
        ties = (winners[0] + winners[1]).add_(winners[2]).add_(winners[3])  # flat regions share
        winners.mul_(gradient / ties)
        by_folded = (patches @ winners.flatten(0, 1)).T
        by_gain = torch.linalg.vecdot(by_folded, kernel) * inverse_std
        by_kernel = scale * (by_folded - (by_gain * inverse_std)[:, None] * covariance)
        return {
            conv.weight: by_kernel.reshape_as(conv.weight),
            norm.weight: by_gain,
            norm.bias: gradient.sum(0),
        }

    return _as_maps(pooled.add_(norm.bias), images), backward


def train_traced(images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d) -> Tensor:
    """`train` as one step of autograd, for images that need no gradient."""
    maps: Tensor = _Traced.apply(images, conv, norm, conv.weight, norm.weight, norm.bias)
    return maps


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, conv: Any, norm: Any, *parameters: Tensor) -> Tensor:
        maps, ctx.way_back = train(images, conv, norm)
        ctx.parameters = parameters
        return maps.detach()  # no longer a view, which the next layer could not write to

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or not ctx.way_back:
            raise NotImplementedError("a folded first block can be differentiated only once")
        found, ctx.way_back = ctx.way_back(gradient), None
        return None, None, None, *(found[parameter] for parameter in ctx.parameters)


def count_batch(norm: nn.BatchNorm2d) -> float:
    """Count a batch as BatchNorm does; returns its weight in the running statistics."""
    assert norm.momentum is not None and norm.num_batches_tracked is not None
    norm.num_batches_tracked.add_(1)
    return norm.momentum


def _patches(images: Tensor) -> Tensor:
    """Every 3×3 patch as a column, grouped by its corner of the 2×2 pooling window."""
    batch, _, height, width = images.shape
    padded = functional.pad(images, (1, 1, 1, 1)).contiguous()
    row = width + 2
    return padded.as_strided(
        (3, 3, 2, 2, batch, height // 2, width // 2),
        (row, 1, row, 1, row * (height + 2), 2 * row, 2),
    ).reshape(9, -1)


def _as_maps(pooled: Tensor, images: Tensor) -> Tensor:
    """(windows, channels) seen as (batch, channels, height, width)."""
    batch, _, height, width = images.shape
    return pooled.view(batch, height // 2, width // 2, -1).permute(0, 3, 1, 2)
