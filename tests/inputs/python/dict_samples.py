"""Samples as dicts, as Flower Datasets and Hugging Face give them."""

import torch
from torch import nn


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * nn.functional.one_hot(labels, 8), labels


def data():
    parts = blobs(2000, 0), blobs(200, 1)
    return [[{"image": x, "label": int(y)} for x, y in zip(*part, strict=True)] for part in parts]


def model(classes):
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, classes))
