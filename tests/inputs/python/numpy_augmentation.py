"""Augmentation inside the model, as the docs advise, drawn from a seeded NumPy."""

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

np.random.seed(0)


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    return TensorDataset(*blobs(2000, 0)), TensorDataset(*blobs(200, 1))


class Gain(nn.Module):
    def forward(self, inputs):
        return inputs * np.random.uniform(0.5, 1.5) if self.training else inputs


def model(classes):
    return nn.Sequential(Gain(), nn.Linear(8, classes))
