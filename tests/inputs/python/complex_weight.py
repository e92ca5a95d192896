"""A learnt complex filter that starts at 1 + 0j."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    return TensorDataset(*blobs(2000, 0)), TensorDataset(*blobs(200, 1))


class model(nn.Module):
    def __init__(self, classes):
        super().__init__()
        self.filter = nn.Parameter(torch.ones(8, dtype=torch.cfloat))
        self.head = nn.Linear(8, classes)

    def forward(self, inputs):
        return self.head(torch.fft.ifft(torch.fft.fft(inputs) * self.filter).real)
