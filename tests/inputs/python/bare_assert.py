"""An assert without a text, which fails only in training."""

from torch import nn


class model(nn.Linear):
    def __init__(self, classes):
        super().__init__(144, classes)

    def forward(self, images):
        assert not self.training or len(images) == 64
        return super().forward(images.flatten(1))
