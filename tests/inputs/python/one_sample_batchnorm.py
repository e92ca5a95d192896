"""One machine has one sample, and the model has BatchNorm."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    nodes = [TensorDataset(*blobs(count, count)) for count in (40, 1, 50, 60)]
    return nodes, TensorDataset(*blobs(200, 2))


def model(classes):
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Linear(16, classes))
