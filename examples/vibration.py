"""A model and data of your own: bearing faults from vibration windows.

relayfl run model.function=examples/vibration.py:FaultNet \
    data.function=examples/vibration.py:windows network.nodes=12 rounds=8

The signals are synthetic, to show the interface. Accuracy on them says nothing of real bearings.
"""

import torch
from torch import nn
from torch.utils.data import TensorDataset

WINDOW = 128
CYCLES_PER_WINDOW = (0, 9, 17, 31)  # healthy, then the tone of each fault


def windows() -> tuple[TensorDataset, TensorDataset]:
    """(train, test). Every process calls this, so its generator is seeded."""
    rng = torch.Generator().manual_seed(0)
    time = 2 * torch.pi * torch.arange(WINDOW) / WINDOW

    def draw(count: int) -> TensorDataset:
        fault = torch.randint(len(CYCLES_PER_WINDOW), (count,), generator=rng)
        phase = 2 * torch.pi * torch.rand(count, 1, generator=rng)
        tone = torch.sin(torch.tensor(CYCLES_PER_WINDOW)[fault, None] * time + phase)
        signal = tone * (fault > 0)[:, None] + 0.7 * torch.randn(count, WINDOW, generator=rng)
        return TensorDataset(signal, fault)

    return draw(6000), draw(1000)


class FaultNet(nn.Module):
    """relayfl passes `input_shape` and `classes` if the constructor asks for them."""

    def __init__(self, input_shape: tuple[int], classes: int, hidden: int = 32) -> None:
        super().__init__()
        bins = input_shape[0] // 2 + 1
        self.layers = nn.Sequential(nn.Linear(bins, hidden), nn.ReLU(), nn.Linear(hidden, classes))

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        return self.layers(torch.fft.rfft(signal, norm="ortho").abs())
