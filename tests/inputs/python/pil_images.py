"""PIL images without ToTensor, and a channels-first CNN."""

from PIL import Image
from torch import nn


def data():
    images = [(Image.new("RGB", (16, 16), (60 * (i % 4), 0, 0)), i % 4) for i in range(2200)]
    return images[:2000], images[2000:]


def model(classes):
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.Flatten(), nn.LazyLinear(classes))
