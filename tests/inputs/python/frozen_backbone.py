"""A frozen ResNet-18 with a new head of 2,052 weights."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def data():
    def part(count):
        return TensorDataset(torch.ones(count, 3, 32, 32), torch.arange(count) % 4)

    return [part(33) for _ in range(4)], part(8)


def model(classes):
    from torchvision.models import resnet18

    net = resnet18().requires_grad_(False)
    net.fc = nn.Linear(512, classes)
    return net
