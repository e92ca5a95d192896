"""A file that imports its neighbour common.py."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

from common import HIDDEN


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    return TensorDataset(*blobs(2000, 0)), TensorDataset(*blobs(200, 1))


def model(classes):
    return nn.Sequential(nn.Linear(8, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, classes))
