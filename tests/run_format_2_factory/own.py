"""A grouped convolution, whose FLOPs format 2 counted too high."""

import numpy as np
from torch import nn


def model():
    return nn.Sequential(nn.Conv1d(4, 4, 3, groups=4), nn.Flatten(), nn.Linear(24, 2))


def data():
    inputs = np.random.default_rng(0).normal(size=(120, 4, 8)).astype(np.float32)
    labels = (inputs[:, 0, 0] > 0).astype(int)
    return (inputs[:100], labels[:100]), (inputs[100:], labels[100:])
