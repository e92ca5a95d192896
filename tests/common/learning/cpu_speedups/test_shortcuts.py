"""A user's network may be computed in a quicker way, but must stay the same function."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from common.data.samples import Dataset, Samples
from common.learning.models import building
from common.learning.models.building import build_model
from common.learning.models.trials import work_of
from common.settings import Settings, changed
from common.state.manifest import Manifest
from common.user_code.plugins import Plugin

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
    quick, plain = with_and_without_shortcuts(lambda: Net(join), SAMPLES, monkeypatch)
    assert quick.shortcuts == {name: name in kept for name in ("channels last", "pooling first")}
    assert quick.module.block[0].weight.is_contiguous() == ("channels last" not in kept)
    assert_same_training(quick, plain, SAMPLES)


def with_and_without_shortcuts(build, samples, monkeypatch):
    monkeypatch.setattr(Plugin, "load", lambda *_: lambda: build())
    settings = changed(Settings(), {"model.function": "net.py:Net"})
    quick = build_model(Manifest(settings), Dataset(samples, 5, None))
    monkeypatch.setattr(building, "take_shortcuts", lambda *_: {})
    return quick, build_model(Manifest(settings), quick.data)


def assert_same_training(quick, plain, samples):
    start = quick.read()
    assert np.array_equal(start, plain.read())
    assert quick.state.digest() == plain.state.digest()

    changes = []
    for model in (quick, plain):
        with model.training(start, 1, 0):
            gradients = model.loss_and_gradients(*model.tensors_of(samples))[1]
            for parameter, gradient in gradients.items():
                parameter.data -= gradient
            changes.append(model.read() - start)
    assert np.linalg.norm(changes[0] - changes[1]) < 1e-4 * np.linalg.norm(changes[1])
    assert quick.scores(samples, start) == pytest.approx(plain.scores(samples, start), rel=1e-5)


FOLD = "a folded first block"
GREY = Samples(PIXELS[:, :1], SAMPLES.labels)


def grey_net(conv=(), norm=(), pool=(), activation=nn.ReLU):
    layers = nn.Sequential(
        nn.Conv2d(1, 16, **{"kernel_size": 3, "padding": 1} | dict(conv)),
        nn.BatchNorm2d(16, **dict(norm)),
        activation(),
        nn.MaxPool2d(2, **dict(pool)),
        nn.Flatten(),
        nn.LazyLinear(5),
    )
    if layers[1].affine:
        nn.init.normal_(layers[1].weight)  # a negative gain makes the least value win
    return layers


def with_a_hook():
    net = grey_net()
    net[0].register_forward_hook(lambda _layer, _inputs, output: output + 1e-4 * output**2)
    return net


def with_a_frozen_norm():
    net = grey_net()
    net[1].eval()
    return net


class LearntInput(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.net = nn.Parameter(torch.ones(8)), grey_net()

    def forward(self, images):
        return self.net(images * self.gain)


class Penalised(nn.Module):
    """Its outputs depend on a gradient, too little for the trial's tolerance to notice."""

    def __init__(self, create_graph):
        super().__init__()
        self.net, self.options = grey_net(), {"create_graph": create_graph, "retain_graph": True}

    def forward(self, images):
        logits = self.net(images)
        if not logits.requires_grad:
            return logits
        (slope,) = torch.autograd.grad(logits.sum(), self.net[0].weight, **self.options)
        return logits * (1 + 1e-9 * slope.square().sum())


@pytest.mark.parametrize(
    ("build", "folded"),
    [
        (grey_net, True),
        (partial(grey_net, conv={"bias": False}), True),
        (partial(grey_net, norm={"momentum": 0.7, "eps": 0.1}), True),
        (partial(grey_net, activation=partial(nn.ReLU, inplace=True)), True),
        (partial(grey_net, norm={"momentum": None}), True),
        (with_a_frozen_norm, True),
        (LearntInput, True),
        (partial(Penalised, True), False),
        (partial(Penalised, False), False),
        (partial(grey_net, conv={"padding_mode": "reflect"}), None),
        (partial(grey_net, conv={"kernel_size": 5}), None),
        (partial(grey_net, norm={"affine": False}), None),
        (partial(grey_net, pool={"stride": 1}), None),
        (partial(grey_net, activation=nn.GELU), None),
        (with_a_hook, None),
    ],
)
def test_a_first_block_is_folded_only_into_the_same_function(build, folded, monkeypatch):
    quick, plain = with_and_without_shortcuts(build, GREY, monkeypatch)
    assert quick.shortcuts.get(FOLD) is folded
    assert_same_training(quick, plain, GREY)
    assert_same_training(quick, plain, GREY[:1])


def test_a_folded_block_runs_and_is_charged_the_flops_of_its_layers(monkeypatch):
    quick, plain = with_and_without_shortcuts(grey_net, GREY, monkeypatch)
    assert quick.module[:1](quick.tensors_of(GREY)[0]).shape == (20, 16, 8, 8)
    # Forward and back for the weights, and for the dense layer also back to its input.
    assert work_of(quick).flops == 2 * (2 * 9 * 16 * 64) + 3 * (2 * 256 * 5)
    monkeypatch.setattr(nn.BatchNorm2d, "forward", None)
    quick.loss_and_gradients(*quick.tensors_of(GREY))
    with pytest.raises(TypeError):
        plain.loss_and_gradients(*plain.tensors_of(GREY))
