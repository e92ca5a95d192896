"""The built-in model for whatever the CNN does not suit, such as windows of sensor readings."""

import math

from torch import Tensor, nn


class Dense(nn.Sequential):
    """Two hidden layers on the flattened sample. A narrow second one makes it an autoencoder."""

    def __init__(self, input_shape: tuple[int, ...], outputs: int | None, hidden: int) -> None:
        """Without `outputs`, it reconstructs its input."""
        size = math.prod(input_shape)
        if outputs is None:
            code = max(1, min(size, hidden) // 4)
            rest = [nn.Linear(hidden, code), nn.Linear(code, hidden), nn.ReLU()]
        else:
            rest = [nn.Linear(hidden, hidden), nn.ReLU()]
        super().__init__(
            nn.Linear(size, hidden), nn.ReLU(), *rest, nn.Linear(hidden, outputs or size)
        )

    def forward(self, input: Tensor) -> Tensor:
        output: Tensor = super().forward(input.reshape(len(input), -1).float())
        return output
