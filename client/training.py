"""Local training on one node's samples."""

from functools import lru_cache

import numpy as np
import torch

from common.arrays import Weights
from common.errors import RunError
from common.learning.data import Dataset, load_dataset
from common.learning.model import FlatModel, seed_torch
from common.messages import Order, settings_from_json
from common.randomness import generator


@lru_cache(maxsize=1)
def workbench(settings_json: str) -> tuple[FlatModel, Dataset]:
    """The model and the data, which stay in the process from round to round."""
    # One thread is faster on these batches, and gives the same sums on any number of cores.
    torch.set_num_threads(1)
    settings = settings_from_json(settings_json)
    data = load_dataset(settings)
    return FlatModel(settings, data), data


def train(order: Order) -> tuple[Weights, int, float]:
    """Run SGD from the global model; returns the change, the sample count and the mean loss."""
    settings, (model, data) = order.settings, workbench(order.settings_json)
    options, received = settings.train, np.frombuffer(order.weights, "<f4")
    model.write(received)
    model.module.train()
    inputs, labels = model.tensors_of(data.shard(order.node, order.name))
    anchors = {p: p.detach().clone() for p in model.trained if options.proximal_mu}
    seed_torch(settings.seed, "dropout", order.round, order.node)
    rng = generator(settings.seed, "batches", order.round, order.node)
    total_loss = torch.zeros((), device=model.device)
    for _ in range(options.epochs):
        for batch in _batches(torch.from_numpy(rng.permutation(len(labels))), options.batch_size):
            loss, gradients = model.loss_and_gradients(inputs[batch], labels[batch])
            with torch.no_grad():
                total_loss += loss * len(batch)
                for parameter, anchor in anchors.items():  # FedProx
                    parameter.lerp_(anchor, options.learning_rate * options.proximal_mu)
                for parameter, gradient in gradients.items():
                    parameter.sub_(gradient, alpha=options.learning_rate)
    change = model.read() - received
    mean_loss = float(total_loss) / (options.epochs * len(labels))
    if not (np.isfinite(change).all() and np.isfinite(mean_loss)):
        raise RunError("training diverged; lower train.learning_rate")
    return change, len(labels), mean_loss


def _batches(shuffled: torch.Tensor, size: int) -> list[torch.Tensor]:
    batches = list(shuffled.split(size))
    if size > 1 and len(batches) > 1 and len(batches[-1]) == 1:  # BatchNorm needs two samples
        batches[-2:] = [torch.cat(batches[-2:])]
    return batches
