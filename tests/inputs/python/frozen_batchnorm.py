"""A backbone that its owner froze and put in eval mode."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    return TensorDataset(*blobs(2000, 0)), TensorDataset(*blobs(200, 1))


def model(classes):
    backbone = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16)).requires_grad_(False).eval()
    return nn.Sequential(backbone, nn.Linear(16, classes))
