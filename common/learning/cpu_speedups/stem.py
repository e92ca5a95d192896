"""Fuse a 3×3 convolution of grey images, its BatchNorm and a 2×2 max-pooling, on a CPU.

The convolution is linear in the image's patches, so its batch statistics follow from theirs.
BatchNorm then folds into the kernel, and never visits the large output.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

Gradients = dict[Tensor, Tensor]
"""This maps each parameter that the loss depends on to the loss's gradient with respect to it."""


def suits(shape: tuple[int, ...]) -> bool:
    """Return whether samples of this shape are grey images with an even height and width.

    For colour images, building the patches costs more than it saves.
    """
    return len(shape) == 3 and shape[0] == 1 and shape[1] % 2 == shape[2] % 2 == 0


def evaluate(images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d) -> Tensor:
    """Return the pooled feature maps, using the running statistics and keeping no gradients."""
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
    """Return the pooled feature maps, and a backward function that may be called once.

    That function takes the gradient of the maps, and returns the parameters' gradients. The
    convolution's bias has none, because the BatchNorm removes the mean.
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
    is_max = corners.eq_(pooled)

    def backward(gradient: Tensor) -> Gradients:
        gradient = gradient.permute(0, 2, 3, 1).reshape(-1, len(kernel))
        ties = (is_max[0] + is_max[1]).add_(is_max[2]).add_(is_max[3])  # flat regions share
        is_max.mul_(gradient / ties)
        folded_grad = (patches @ is_max.flatten(0, 1)).T
        gain_grad = torch.linalg.vecdot(folded_grad, kernel) * inverse_std
        kernel_grad = scale * (folded_grad - (gain_grad * inverse_std)[:, None] * covariance)
        return {
            conv.weight: kernel_grad.reshape_as(conv.weight),
            norm.weight: gain_grad,
            norm.bias: gradient.sum(0),
        }

    return _as_maps(pooled.add_(norm.bias), images), backward


def train_with_autograd(images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d) -> Tensor:
    """Run `train` as one autograd operation. The images themselves get no gradient."""
    maps: Tensor = _AutogradStem.apply(images, conv, norm, conv.weight, norm.weight, norm.bias)
    return maps


class _AutogradStem(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, conv: Any, norm: Any, *parameters: Tensor) -> Tensor:
        maps, ctx.backward_pass = train(images, conv, norm)
        ctx.parameters = parameters
        return maps.detach()  # no longer a view, which the next layer could not write to

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or not ctx.backward_pass:
            raise NotImplementedError("a folded first block can be differentiated only once")
        found, ctx.backward_pass = ctx.backward_pass(gradient), None
        return None, None, None, *(found[parameter] for parameter in ctx.parameters)


def count_batch(norm: nn.BatchNorm2d) -> float:
    """Count a batch as BatchNorm does, and return its weight in the running statistics."""
    assert norm.momentum is not None and norm.num_batches_tracked is not None
    norm.num_batches_tracked.add_(1)
    return norm.momentum


def _patches(images: Tensor) -> Tensor:
    """Return every 3×3 patch as a column, grouped by its corner of the 2×2 pooling window."""
    batch, _, height, width = images.shape
    padded = functional.pad(images, (1, 1, 1, 1)).contiguous()
    row = width + 2
    return padded.as_strided(
        (3, 3, 2, 2, batch, height // 2, width // 2),
        (row, 1, row, 1, row * (height + 2), 2 * row, 2),
    ).reshape(9, -1)


def _as_maps(pooled: Tensor, images: Tensor) -> Tensor:
    """View a (windows, channels) matrix as (batch, channels, height, width)."""
    batch, _, height, width = images.shape
    return pooled.view(batch, height // 2, width // 2, -1).permute(0, 3, 1, 2)
