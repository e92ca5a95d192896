"""A model inside the user's own package, run from the project's root."""

from lab.sizes import HIDDEN
from torch import nn


def model(classes):
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, classes))
