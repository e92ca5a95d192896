"""A user's network may be computed in a quicker way, but must stay the same function."""

import numpy as np
import pytest
from torch import nn
from torch.nn import functional

from common.learning import model as model_module
from common.learning.data import Dataset
from common.learning.model import FlatModel
from common.learning.samples import Samples
from common.settings import Settings, changed

PIXELS = np.random.default_rng(0).integers(256, size=(20, 3, 8, 8), dtype=np.uint8)
SAMPLES = Samples(PIXELS, np.arange(20) % 5)


class Net(nn.Module):
    def __init__(self, join):
        super().__init__()
        layers = nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)
        self.block, self.head, self.join = nn.Sequential(*layers), nn.Linear(64, 5), join

    def forward(self, images):
        return self.head(self.join(self, images))


def flattened(net, images):
    return net.block(images).flatten(1)


def viewed(net, images):
    return net.block(images).view(len(images), -1)


def viewed_in_evaluation(net, images):
    return flattened(net, images) if net.training else viewed(net, images)


def viewed_if_alone(net, images):
    return viewed(net, images) if len(images) == 1 else flattened(net, images)


def read_in_memory_order(net, images):
    return net.block(images).as_strided((len(images), 64), (64, 1))


def with_a_gradient_in_memory_order(net, images):
    maps = net.block(images)
    if maps.requires_grad:
        strides = maps.stride()
        maps.register_hook(lambda found: found.contiguous().as_strided(found.shape, strides))
    return maps.flatten(1)


def tapped_before_the_pooling(net, images):
    return functional.adaptive_avg_pool2d(net.block[:3](images), 4).flatten(1)


@pytest.mark.parametrize(
    ("join", "kept"),
    [
        (flattened, ["channels last", "pooling first"]),
        (viewed, ["pooling first"]),
        (viewed_in_evaluation, ["pooling first"]),
        (viewed_if_alone, ["pooling first"]),
        (read_in_memory_order, ["pooling first"]),
        (with_a_gradient_in_memory_order, ["pooling first"]),
        (tapped_before_the_pooling, ["channels last"]),
    ],
)
def test_only_shortcuts_that_change_nothing_are_kept(join, kept, monkeypatch):
    monkeypatch.setattr(model_module, "load_anew", lambda *_: lambda: Net(join))
    settings, data = (
        changed(Settings(), {"model.function": "net.py:Net"}),
        Dataset(SAMPLES, 5, None),
    )
    quick = FlatModel(settings, data)
    monkeypatch.setattr(model_module, "take_shortcuts", lambda *_: {})
    plain = FlatModel(settings, data)
    assert quick.shortcuts == {name: name in kept for name in ("channels last", "pooling first")}
    assert quick.module.block[0].weight.is_contiguous() == ("channels last" not in kept)
    start = quick.read()
    assert np.array_equal(start, plain.read())
    assert quick.state.digest() == plain.state.digest()

    changes = []
    for model in (quick, plain):
        with model.training(start, 1, 0):
            gradients = model.loss_and_gradients(*model.tensors_of(SAMPLES))[1]
            for parameter, gradient in gradients.items():
                parameter.data -= gradient
            changes.append(model.read() - start)
    assert np.linalg.norm(changes[0] - changes[1]) < 1e-4 * np.linalg.norm(changes[1])
    assert quick.scores(SAMPLES, start) == pytest.approx(plain.scores(SAMPLES, start), rel=1e-5)
