"""Remaining useful life: one float for each sample."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def data():
    inputs = torch.randn(2200, 8, generator=torch.Generator().manual_seed(0))
    hours = 100 + 20 * inputs[:, 0]
    return TensorDataset(inputs[:2000], hours[:2000]), TensorDataset(inputs[2000:], hours[2000:])


def model():
    return nn.Linear(8, 1)
