"""Data and frozen weights that have the same digest on every processor."""

import numpy as np
import torch
from torch import nn


def data():
    labels = np.arange(500) % 4
    inputs = np.random.default_rng(0).integers(8, size=(500, 8)) / 8 + np.eye(8)[labels]
    return (inputs[:400], labels[:400]), (inputs[400:], labels[400:])


def model(classes):
    frozen = nn.Linear(8, 8, bias=False).requires_grad_(False)
    frozen.weight.copy_(torch.ones(8, 8).tril())
    return nn.Sequential(frozen, nn.BatchNorm1d(8), nn.Linear(8, classes))
