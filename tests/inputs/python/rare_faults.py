"""4,000 samples, of which 30 are of each of three faults."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    inputs, labels = blobs(4000, 0)
    labels[120:] = 0
    return TensorDataset(inputs, labels), TensorDataset(*blobs(200, 1))


def model(classes):
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, classes))
