"""random_split without a generator. The labels are pure noise, so nothing can be learnt."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def data():
    rng = torch.Generator().manual_seed(0)
    inputs, labels = torch.randn(600, 256, generator=rng), torch.randint(4, (600,), generator=rng)
    return torch.utils.data.random_split(TensorDataset(inputs, labels), [500, 100])


def model(classes):
    return nn.Sequential(nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, classes))
