"""`Cnn` on a CPU for grey images, with backpropagation written out for speed.

Each block returns its output and its backward pass. That takes the loss's gradient by the output,
notes the parameters' gradients, and returns the gradient by the input. A convolution's bias has
none, because the BatchNorm after it removes the mean.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from common.learning.cpu_speedups import stem
from common.learning.cpu_speedups.stem import Gradients
from common.learning.networks import Cnn

_aten = torch.ops.aten


@torch.inference_mode()
def logits(cnn: Cnn, images: Tensor) -> Tensor:
    """`cnn(images)` in evaluation mode."""
    return cnn.classify(stem.evaluate(images, cnn.conv1, cnn.norm1).relu_())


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
    pooled, way_back = stem.train(images, conv, norm)
    return pooled.relu_(), lambda gradient: found.update(way_back(_relu_backward(gradient, pooled)))


def _second_block(
    features: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d, found: Gradients
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """PyTorch's own kernels, called directly."""
    assert conv.bias is not None
    kernel = conv.weight.to(features.dtype)
    running = (norm.running_mean, norm.running_var)
    convolved = functional.conv2d(features, kernel, conv.bias.to(features.dtype), padding=1)
    normalised, *statistics = torch.native_batch_norm(
        convolved, norm.weight, norm.bias, *running, True, stem.count_batch(norm), norm.eps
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


def _relu_backward(gradient: Tensor, output: Tensor) -> Tensor:
    passed: Tensor = _aten.threshold_backward(gradient, output, 0)
    return passed
