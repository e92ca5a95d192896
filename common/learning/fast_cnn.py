"""`Cnn` on a CPU for grey images, with backpropagation written out for speed.

Each block returns its output and its backward pass. That takes the loss's gradient by the output,
notes the parameters' gradients, and returns the gradient by the input. A convolution's bias has
none, because the BatchNorm after it removes the mean.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from common.learning.cnn import Cnn

Gradients = dict[Tensor, Tensor]
"""The loss's gradient by each parameter that it depends on."""

_aten = torch.ops.aten


def suits(input_shape: tuple[int, ...]) -> bool:
    channels, height, width = input_shape
    return channels == 1 and height % 2 == width % 2 == 0


@torch.inference_mode()
def logits(cnn: Cnn, images: Tensor) -> Tensor:
    """`cnn(images)` in evaluation mode."""
    conv, norm = cnn.conv1, cnn.norm1
    assert norm.running_mean is not None and norm.running_var is not None
    running = (norm.running_mean, norm.running_var)
    kernel, shift = nn.utils.fuse_conv_bn_weights(
        conv.weight, conv.bias, *running, norm.eps, norm.weight, norm.bias
    )
    corners = (_patches(images).T @ kernel.view(-1, 9).T).view(4, -1, len(kernel))
    return cnn.classify(_as_maps(corners.amax(0).add_(shift).relu_(), images))


@torch.inference_mode()
def loss_and_gradients(
    cnn: Cnn, images: Tensor, labels: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Gradients]:
    """One batch's mean cross-entropy in training mode. The second block computes in `dtype`."""
    found: Gradients = {}
    features, first_backward = _first_block(images, cnn.conv1, cnn.norm1, found)
    features, second_backward = _second_block(features.to(dtype), cnn.conv2, cnn.norm2, found)
    loss, gradient = _dense_layers(features.to(images.dtype), labels, cnn, found)
    first_backward(second_backward(gradient.to(dtype)).to(images.dtype))
    return loss, found


def _first_block(
    images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d, found: Gradients
) -> tuple[Tensor, Callable[[Tensor], None]]:
    """The convolution is linear in the patches, so its batch statistics follow from theirs.

    BatchNorm then folds into the kernel, and never visits the large output.
    """
    assert conv.bias is not None and norm.running_mean is not None and norm.running_var is not None
    patches, kernel = _patches(images), conv.weight.view(-1, 9)
    centre, count = patches.mean(1), patches.shape[1]
    patches -= centre[:, None]
    covariance = kernel @ (patches @ patches.T) / count  # of each channel with each of the 9 taps
    variance, momentum = torch.linalg.vecdot(covariance, kernel), _count_batch(norm)
    norm.running_mean.lerp_(conv.bias.addmv(kernel, centre), momentum)
    norm.running_var.lerp_(variance * (count / (count - 1)), momentum)

    inverse_std = torch.rsqrt(variance + norm.eps)
    scale = (norm.weight * inverse_std)[:, None]
    corners = (patches.T @ (kernel * scale).T).view(4, -1, len(kernel))
    pooled = corners.amax(0)
    winners = corners.eq_(pooled)
    pooled.add_(norm.bias).relu_()

    def backward(gradient: Tensor) -> None:
        gradient = _relu_backward(gradient.permute(0, 2, 3, 1).reshape_as(pooled), pooled)
        found[norm.bias] = gradient.sum(0)
        winners.mul_(gradient.div_(winners.sum(0)))  # flat regions tie, and share the gradient
        by_folded = (patches @ winners.flatten(0, 1)).T
        found[norm.weight] = by_gain = torch.linalg.vecdot(by_folded, kernel) * inverse_std
        by_kernel = scale * (by_folded - (by_gain * inverse_std)[:, None] * covariance)
        found[conv.weight] = by_kernel.view(-1, 1, 3, 3)

    return _as_maps(pooled, images), backward


def _second_block(
    features: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d, found: Gradients
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """PyTorch's own kernels, called directly."""
    assert conv.bias is not None
    kernel, running = conv.weight.to(features.dtype), (norm.running_mean, norm.running_var)
    convolved = functional.conv2d(features, kernel, conv.bias.to(features.dtype), padding=1)
    normalised, *statistics = torch.native_batch_norm(
        convolved, norm.weight, norm.bias, *running, True, _count_batch(norm), norm.eps
    )
    pooled, winners = functional.max_pool2d_with_indices(normalised, (2, 2))
    pooled.relu_()

    def backward(gradient: Tensor) -> Tensor:
        window = (2, 2, 0, 1, False)  # size, stride, padding, dilation, rounding up
        gradient = _relu_backward(gradient, pooled)
        gradient = _aten.max_pool2d_with_indices_backward(gradient, normalised, *window, winners)
        gradient, found[norm.weight], found[norm.bias] = _aten.native_batch_norm_backward(
            gradient, convolved, norm.weight, *running, *statistics, True, norm.eps, [True] * 3
        )
        geometry = (conv.stride, conv.padding, conv.dilation, False, conv.output_padding, 1)
        gradient, found[conv.weight], _ = _aten.convolution_backward(
            gradient, features, kernel, None, *geometry, [True, True, False]
        )
        return gradient

    return pooled, backward


def _dense_layers(
    features: Tensor, labels: Tensor, cnn: Cnn, found: Gradients
) -> tuple[Tensor, Tensor]:
    """There and back: the loss, and its gradient by `features`."""
    channels_last = features.permute(0, 2, 3, 1)
    flat = channels_last.flatten(1)
    hidden = cnn.dropout(cnn.hidden(flat).relu_())
    log_chances = cnn.output(hidden).log_softmax(1)

    gradient = (log_chances.exp() - functional.one_hot(labels, log_chances.shape[1])) / len(labels)
    found[cnn.output.weight], found[cnn.output.bias] = gradient.T @ hidden, gradient.sum(0)
    gradient = _relu_backward(gradient @ cnn.output.weight, hidden) / (1 - cnn.dropout.p)
    found[cnn.hidden.weight], found[cnn.hidden.bias] = gradient.T @ flat, gradient.sum(0)
    gradient = (gradient @ cnn.hidden.weight).view_as(channels_last).permute(0, 3, 1, 2)
    return functional.nll_loss(log_chances, labels), gradient


def _patches(images: Tensor) -> Tensor:
    """Every 3×3 patch as a column, grouped by its corner of the 2×2 pooling window."""
    batch, _, height, width = images.shape
    padded, row = functional.pad(images, (1, 1, 1, 1)).contiguous(), width + 2
    return padded.as_strided(
        (3, 3, 2, 2, batch, height // 2, width // 2),
        (row, 1, row, 1, row * (height + 2), 2 * row, 2),
    ).reshape(9, -1)


def _as_maps(pooled: Tensor, images: Tensor) -> Tensor:
    """(windows, channels) seen as (batch, channels, height, width)."""
    batch, _, height, width = images.shape
    return pooled.view(batch, height // 2, width // 2, -1).permute(0, 3, 1, 2)


def _count_batch(norm: nn.BatchNorm2d) -> float:
    """Count a batch as BatchNorm does; returns its weight in the running statistics."""
    assert norm.momentum is not None and norm.num_batches_tracked is not None
    norm.num_batches_tracked.add_(1)
    return norm.momentum


def _relu_backward(gradient: Tensor, output: Tensor) -> Tensor:
    passed: Tensor = _aten.threshold_backward(gradient, output, 0)
    return passed
