"""The paper's CNN: two 3×3 convolutions with BatchNorm and pooling, then two dense layers."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from common.errors import InputError
from common.settings import Model


class Cnn(nn.Module):
    def __init__(self, input_shape: tuple[int, ...], classes: int, sizes: Model) -> None:
        super().__init__()
        if len(input_shape) != 3 or min(input_shape[1:]) < 4:
            raise InputError(f"samples of shape {input_shape} are no images: set model.function")
        channels, height, width = input_shape
        self.conv1 = nn.Conv2d(channels, sizes.conv1, 3, padding=1)
        self.norm1 = nn.BatchNorm2d(sizes.conv1)
        self.conv2 = nn.Conv2d(sizes.conv1, sizes.conv2, 3, padding=1)
        self.norm2 = nn.BatchNorm2d(sizes.conv2)
        self.hidden = nn.Linear(sizes.conv2 * (height // 4) * (width // 4), sizes.hidden)
        self.dropout = nn.Dropout(sizes.dropout)
        self.output = nn.Linear(sizes.hidden, classes)
        self.conv2.weight.data = self.conv2.weight.contiguous(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        """Logits. ReLU commutes with max-pooling, and is cheaper after it."""
        if images.is_cpu and images.shape[1] == 1 and not any(n % 2 for n in images.shape[2:]):
            with torch.autocast("cpu", enabled=False):
                features = conv_norm_pool(images, self.conv1, self.norm1)
        else:
            images = images.contiguous(memory_format=torch.channels_last)
            features = functional.max_pool2d(self.norm1(self.conv1(images)), 2)
        features = functional.max_pool2d(self.norm2(self.conv2(features.relu())), 2).relu()
        features = features.permute(0, 2, 3, 1).flatten(1)  # channels last, as they lie in memory
        return self.output(self.dropout(self.hidden(features).relu()))


def conv_norm_pool(images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d) -> Tensor:
    """`max_pool2d(norm(conv(images)), 2)` for grey images of even size, at a third of the cost.

    The convolution is linear in the 3×3 patches, so its batch statistics follow from their
    9×9 covariance. BatchNorm then folds into the kernel, and never visits the large output.
    """
    assert conv.bias is not None and norm.running_mean is not None and norm.running_var is not None
    batch, _, height, width = images.shape
    padded, row = functional.pad(images, (1, 1, 1, 1)).contiguous(), width + 2
    # Columns are grouped by their place in the 2×2 pooling window.
    patches = padded.as_strided(
        (3, 3, 2, 2, batch, height // 2, width // 2),
        (row, 1, row, 1, row * (height + 2), 2 * row, 2),
    ).reshape(9, -1)
    kernel, count = conv.weight.reshape(-1, 9), patches.shape[1]
    if norm.training:
        centre = patches.mean(1)
        centred = patches - centre[:, None]
        mean = kernel @ centre + conv.bias
        variance = (kernel @ (centred @ centred.T / count) * kernel).sum(1)
        with torch.no_grad():
            assert norm.momentum is not None and norm.num_batches_tracked is not None
            norm.running_mean.lerp_(mean, norm.momentum)
            norm.running_var.lerp_(variance * count / (count - 1), norm.momentum)
            norm.num_batches_tracked += 1
    else:
        mean, variance = norm.running_mean, norm.running_var
    scale = norm.weight * torch.rsqrt(variance + norm.eps)
    pooled = _PooledProduct.apply(patches, (kernel * scale[:, None]).T)
    pooled = pooled + (norm.bias + scale * (conv.bias - mean))
    return pooled.view(batch, height // 2, width // 2, -1).permute(0, 3, 1, 2)


class _PooledProduct(torch.autograd.Function):
    """The largest of the four quarters of `patches.T @ kernel`; no gradient for the patches."""

    @staticmethod
    def forward(context: Any, patches: Tensor, kernel: Tensor) -> Tensor:
        windows = (patches.T @ kernel).view(4, -1, kernel.shape[1])
        largest = windows.amax(0)
        if context.needs_input_grad[1]:
            context.save_for_backward(patches, windows.eq_(largest))
        return largest

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        patches, winners = context.saved_tensors
        winners *= gradient / winners.sum(0)  # flat regions tie, and share the gradient
        return None, patches @ winners.flatten(0, 1)
