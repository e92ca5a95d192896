"""All that format 1 treated differently: frozen weights, eval mode, a constant, and bytes."""

import numpy as np
import torch
from torch import nn


def data():
    labels = np.arange(500) % 4
    noise = np.random.default_rng(0).integers(100, size=(500, 8))
    samples = list(zip((noise + 150 * np.eye(8)[labels]).astype(np.uint8), labels, strict=True))
    return samples[:400], samples[400:]


def model(classes):
    backbone = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16)).requires_grad_(False).eval()
    net = nn.Sequential(backbone, nn.Dropout(0.1), nn.Linear(16, classes))
    net.register_buffer("constant", torch.ones(3))
    return net
