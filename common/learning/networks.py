"""Define the built-in models: the paper's CNN for images, and a dense network for all else."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from common.settings import Model


class Cnn(nn.Module):
    """This network has two 3×3 convolutions with BatchNorm and pooling, and two dense layers.

    `fast_cnn` computes the same by hand, so a change here needs one there.
    """

    def __init__(self, input_shape: tuple[int, ...], classes: int, sizes: Model) -> None:
        super().__init__()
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
        """Return the logits. ReLU commutes with max-pooling, and is cheaper after it."""
        images = images.contiguous(memory_format=torch.channels_last)
        return self.classify(functional.max_pool2d(self.norm1(self.conv1(images)), 2).relu())

    def classify(self, features: Tensor) -> Tensor:
        """Return the logits, given the first block's features."""
        features = functional.max_pool2d(self.norm2(self.conv2(features)), 2).relu()
        features = features.permute(0, 2, 3, 1).flatten(1)  # channels last, as they lie in memory
        return self.output(self.dropout(self.hidden(features).relu()))


class Dense(nn.Sequential):
    """This network has two hidden layers, which work on the flattened sample."""

    def __init__(self, input_shape: tuple[int, ...], outputs: int | None, hidden: int) -> None:
        """Build the layers. If `outputs` is None, a narrow middle layer makes an autoencoder."""
        size = math.prod(input_shape)
        if outputs is None:
            code = max(1, min(size, hidden) // 4)
            rest = [nn.Linear(hidden, code), nn.Linear(code, hidden), nn.ReLU()]
        else:
            rest = [nn.Linear(hidden, hidden), nn.ReLU()]
        super().__init__(
            nn.Linear(size, hidden), nn.ReLU(), *rest, nn.Linear(hidden, outputs or size)
        )

    def forward(self, input: Tensor) -> Tensor:
        output: Tensor = super().forward(input.reshape(len(input), -1).float())
        return output
