"""A finished run's model beside the same model trained in one place, on the same split.

    python benchmarks/central.py RUN_FOLDER

The central model starts from the same weights and makes as many passes over the same samples,
with the run's optimiser and batch size.
"""

import sys

import numpy as np
import torch

from common.learning.data.samples import Samples
from common.learning.data.sources import load_dataset
from common.learning.models.building import build_model
from server.records.folder import RunFolder


def main(folder: RunFolder) -> None:
    torch.set_num_threads(1)
    settings, last = folder.settings, folder.rows("rounds")[-1]
    data, options = load_dataset(settings), settings.train
    names = [row["name"] for row in folder.rows("floor")[:-1]]
    shards = [data.shard(node, name) for node, name in enumerate(names)]
    pooled = Samples(
        np.concatenate([s.inputs for s in shards]), np.concatenate([s.labels for s in shards])
    )
    model, rng = build_model(settings, data), np.random.default_rng(settings.seed)
    inputs, targets = model.tensors_of(pooled)
    kind = torch.optim.Adam if options.optimizer == "adam" else torch.optim.SGD
    momentum = {"momentum": options.momentum} if options.momentum else {}
    optimizer = kind(
        model.trained, options.learning_rate, weight_decay=options.weight_decay, **momentum
    )
    for _ in range(last["round"] * options.epochs):
        for batch in torch.from_numpy(rng.permutation(len(pooled))).split(options.batch_size):
            for parameter, gradient in model.loss_and_gradients(inputs[batch], targets[batch])[
                1
            ].items():
                parameter.grad = gradient
            optimizer.step()
    rows = {"federated": last, "central": model.scores(data.test, model.read())}
    if data.task.name == "classification":
        share = np.mean(data.test.labels == np.bincount(pooled.labels).argmax())
        f1 = 2 * share / (1 + share) / len(np.unique(data.test.labels))
        rows["the commonest class"] = {"accuracy": share, "macro_f1": f1}
    for name, row in rows.items():
        print(f"{name:<20}", *(f"{each.label} {each.shown(row)}" for each in data.task.metrics))


if __name__ == "__main__":
    main(RunFolder(sys.argv[1]))
