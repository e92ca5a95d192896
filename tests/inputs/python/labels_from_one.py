"""Four classes numbered 1 to 4, and a model with four outputs."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    return [TensorDataset(inputs, labels + 1) for inputs, labels in (blobs(2000, 0), blobs(200, 1))]


def model():
    return nn.Linear(8, 4)
