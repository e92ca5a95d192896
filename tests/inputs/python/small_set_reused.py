"""A training set of 400 samples, on six nodes."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def data():
    inputs = torch.randn(500, 8, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(500) % 4
    return TensorDataset(inputs[:400], labels[:400]), TensorDataset(inputs[400:], labels[400:])


def model(classes):
    return nn.Linear(8, classes)
