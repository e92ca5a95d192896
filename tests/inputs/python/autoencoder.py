"""An autoencoder for anomaly detection: the target is the input."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    train, test = blobs(2000, 0)[0], blobs(200, 1)[0]
    return TensorDataset(train, train), TensorDataset(test, test)


def model():
    return nn.Sequential(nn.Linear(8, 3), nn.ReLU(), nn.Linear(3, 8))
