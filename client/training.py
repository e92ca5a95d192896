"""Train and score a model on one node's samples."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import torch

from common.arrays import Indices, Vector, Weights
from common.caching import cached
from common.data.on_nodes.membership import local_sources
from common.data.on_nodes.reading import Source, own_samples
from common.data.samples import Samples
from common.errors import RunError
from common.learning.cpu_speedups.stem import Gradients
from common.learning.models.building import load_model
from common.learning.models.flat import FlatModel
from common.protocol.messages import TrainInstruction
from common.randomness import generator
from common.settings import Train
from common.state.manifest import manifest_from_json


def cached_model(settings_json: str) -> FlatModel:
    """Return the run's model and its data, which stay in the process from round to round."""

    def load() -> FlatModel:
        # One thread is faster on these batches, and gives the same sums on any number of cores.
        torch.set_num_threads(1)
        return load_model(manifest_from_json(settings_json))

    return cached("model", settings_json, load)


def score(order: TrainInstruction, source: Source | None = None) -> Vector:
    """Return the global model's summed scores on the node's held-out samples."""
    model = cached_model(order.settings_json)
    return model.sums(_samples(order, model, source), np.frombuffer(order.weights, "<f4"))


def train(order: TrainInstruction, source: Source | None = None) -> tuple[Weights, int, float]:
    """Train from the global model, and return the change, the sample count and the mean loss."""
    model = cached_model(order.settings_json)
    samples, received = _samples(order, model, source), np.frombuffer(order.weights, "<f4")
    change, mean_loss = fit(model, received, samples, model.settings.train, order.round, order.node)
    if not (np.isfinite(change).all() and np.isfinite(mean_loss)):
        raise RunError("training diverged; lower train.learning_rate")
    return change, len(samples), mean_loss


def _samples(order: TrainInstruction, model: FlatModel, source: Source | None) -> Samples:
    """Return the samples to train on or to score. Only a real device has a `source`."""
    if not order.settings.data.on_nodes:
        return model.data.shard(order.node, order.name)
    if source is None:
        sources = cached("sources", order.settings_json, lambda: local_sources(order.manifest))
        source = next(each for each in sources if each.name == order.name)
    training, held_out = own_samples(source, order.manifest)
    return held_out if order.scoring else training


def fit(
    model: FlatModel, received: Weights, samples: Samples, options: Train, round_: int, node: int
) -> tuple[Weights, float]:
    """Train locally from `received`, and return the change of the weights and the mean loss."""
    total_loss, seen = torch.zeros((), device=model.device), 0
    inputs, labels = model.tensors_of(samples)
    draw = batches_by_step if options.steps else batches_by_epoch
    with model.training(received, round_, node):
        step = _optimizer(model.trained, options)
        for batch in draw(len(samples), options, model.settings.seed, round_, node):
            loss, gradients = model.loss_and_gradients(inputs[batch], labels[batch])
            seen += len(batch)
            with torch.no_grad():
                total_loss += loss * len(batch)
                step(gradients)
        change = model.read() - received
    return change, float(total_loss) / seen


def _optimizer(trained: list[torch.Tensor], options: Train) -> Callable[[Gradients], None]:
    """Return the function that takes one optimiser step.

    Its moments start anew each round, since the model has moved on.
    """
    rate, mu, decay = options.learning_rate, options.proximal_mu, options.weight_decay
    anchors = {parameter: parameter.detach().clone() for parameter in trained if mu}

    def plain_step(gradients: Gradients) -> None:
        for parameter, anchor in anchors.items():  # FedProx
            parameter.lerp_(anchor, rate * mu)
        for parameter, gradient in gradients.items():
            parameter.sub_(gradient, alpha=rate)

    if options.optimizer == "sgd" and not options.momentum and not decay:
        return plain_step  # torch.optim takes a second to import, and longer for each step
    optimizer: torch.optim.Optimizer
    if options.optimizer == "adam":
        optimizer = torch.optim.Adam(trained, rate, weight_decay=decay)
    else:
        optimizer = torch.optim.SGD(trained, rate, options.momentum, weight_decay=decay)

    def step(gradients: Gradients) -> None:
        for parameter in trained:
            pull = mu * (parameter - anchors[parameter]) if mu else torch.zeros_like(parameter)
            parameter.grad = pull
            if parameter in gradients:
                parameter.grad += gradients[parameter]
        optimizer.step()

    return step


def batches_by_epoch(
    count: int, options: Train, seed: int, round_: int, node: int
) -> Iterator[torch.Tensor]:
    """Yield the sample indices of each batch, for `train.epochs` shuffled passes."""
    rng, size = generator(seed, "batches", round_, node), options.batch_size
    for _ in range(options.epochs):
        batches = list(torch.from_numpy(rng.permutation(count)).split(size))
        if size > 1 and len(batches) > 1 and len(batches[-1]) == 1:  # BatchNorm needs two samples
            batches[-2:] = [torch.cat(batches[-2:])]
        yield from batches


def batches_by_step(
    count: int, options: Train, seed: int, round_: int, node: int
) -> Iterator[torch.Tensor]:
    """Yield `train.steps` batches, going on in the shuffled passes where the last round ended."""
    assert options.steps is not None
    size = min(options.batch_size, count)

    @lru_cache(maxsize=2)
    def shuffled(number: int) -> Indices:
        return generator(seed, "passes", node, number).permutation(count)

    for step in range((round_ - 1) * options.steps, round_ * options.steps):
        number, start = divmod(step * size, count)
        batch = shuffled(number)[start : start + size]
        if len(batch) < size:
            batch = np.append(batch, shuffled(number + 1)[: size - len(batch)])
        yield torch.from_numpy(batch)
