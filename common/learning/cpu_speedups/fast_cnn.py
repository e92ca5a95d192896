"""Run `Cnn` on a CPU for grey images, with backpropagation written out for speed.

Each block returns its output and a backward function. That function takes the gradient of the loss
with respect to the output, stores the parameters' gradients, and returns the gradient with respect
to the input. A convolution's bias gets no gradient, because the BatchNorm after it removes the
mean.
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
    """Return what `cnn(images)` returns in evaluation mode."""
    return cnn.classify(stem.evaluate(images, cnn.conv1, cnn.norm1).relu_())


@torch.inference_mode()
def loss_and_gradients(
    cnn: Cnn, images: Tensor, labels: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Gradients]:
    """Return a batch's mean cross-entropy in training mode, and its gradients.

    The second block computes in `dtype`.
    """
    grads: Gradients = {}
    pooled, stem_backward = stem.train(images, cnn.conv1, cnn.norm1)
    features, second_backward = _second_block(pooled.relu_().to(dtype), cnn.conv2, cnn.norm2, grads)
    loss, gradient = _dense_layers(features.to(images.dtype), labels, cnn, grads)
    gradient = second_backward(gradient.to(dtype)).to(images.dtype)
    return loss, grads | stem_backward(_relu_backward(gradient, pooled))


def _second_block(
    features: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d, grads: Gradients
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Compute the second block by calling PyTorch's kernels directly, without autograd."""
    assert conv.bias is not None
    kernel = conv.weight.to(features.dtype)
    running = (norm.running_mean, norm.running_var)
    convolved = functional.conv2d(features, kernel, conv.bias.to(features.dtype), padding=1)
    normalised, *statistics = torch.native_batch_norm(
        convolved, norm.weight, norm.bias, *running, True, stem.count_batch(norm), norm.eps
    )
    pooled, max_indices = functional.max_pool2d_with_indices(normalised, (2, 2))
    pooled.relu_()

    def backward(gradient: Tensor) -> Tensor:
        window = (2, 2, 0, 1, False)  # size, stride, padding, dilation, rounding up
        gradient = _relu_backward(gradient, pooled)
        gradient = _aten.max_pool2d_with_indices_backward(
            gradient, normalised, *window, max_indices
        )
        gradient, grads[norm.weight], grads[norm.bias] = _aten.native_batch_norm_backward(
            gradient, convolved, norm.weight, *running, *statistics, True, norm.eps, [True] * 3
        )
        geometry = (conv.stride, conv.padding, conv.dilation, False, conv.output_padding, 1)
        gradient, grads[conv.weight], _ = _aten.convolution_backward(
            gradient, features, kernel, None, *geometry, [True, True, False]
        )
        return gradient

    return pooled, backward


def _dense_layers(
    features: Tensor, labels: Tensor, cnn: Cnn, grads: Gradients
) -> tuple[Tensor, Tensor]:
    """Run the dense layers forward and back. Return the loss, and the gradient of `features`."""
    channels_last = features.permute(0, 2, 3, 1)
    flat = channels_last.flatten(1)
    hidden = cnn.dropout(cnn.hidden(flat).relu_())
    log_probs = cnn.output(hidden).log_softmax(1)

    gradient = (log_probs.exp() - functional.one_hot(labels, log_probs.shape[1])) / len(labels)
    grads[cnn.output.weight], grads[cnn.output.bias] = gradient.T @ hidden, gradient.sum(0)
    gradient = _relu_backward(gradient @ cnn.output.weight, hidden) / (1 - cnn.dropout.p)
    grads[cnn.hidden.weight], grads[cnn.hidden.bias] = gradient.T @ flat, gradient.sum(0)
    gradient = (gradient @ cnn.hidden.weight).view_as(channels_last).permute(0, 3, 1, 2)
    return functional.nll_loss(log_probs, labels), gradient


def _relu_backward(gradient: Tensor, output: Tensor) -> Tensor:
    passed: Tensor = _aten.threshold_backward(gradient, output, 0)
    return passed
