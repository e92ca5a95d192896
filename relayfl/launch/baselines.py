"""Show what federating is worth: train each machine alone, and all data in one place."""

from dataclasses import replace
from statistics import fmean

import numpy as np

from client.training import fit
from common.arrays import Weights
from common.data.dataset import load_dataset
from common.data.samples import Samples, joined
from common.files import write_csv
from common.learning.models.building import load_model
from common.learning.models.flat import FlatModel
from common.settings import Train
from common.wording import counted
from relayfl.terminal.console import say
from server.optimizer import Moments, step
from server.records.folder import BASELINES_FILE, RunFolder


def write_baselines(folder: RunFolder) -> None:
    """Train both baselines for as many rounds as the run played, and write their scores."""
    scenario, rounds = folder.scenario(), folder.rows("rounds")
    settings, last = scenario.settings, len(rounds)
    data, model = load_dataset(scenario.manifest), load_model(scenario.manifest)
    start, test, own_tests = model.read(), data.test, data.own_tests
    names = own_tests if scenario.manifest.members else scenario.names
    shards = {name: data.shard(node, name) for node, name in enumerate(names)}
    shards = {name: own for name, own in shards.items() if len(own) >= scenario.least_samples}
    say(f"Baselines: training {counted(len(shards), 'machine')} alone, then all in one place.")

    alone = {
        name: _trained(model, start, own, settings.train, last, node)
        for node, (name, own) in enumerate(shards.items())
    }
    if own_tests and not settings.data.test_machines:  # one without a model keeps the first
        sums = [model.sums(own, alone.get(n, start)) for n, own in own_tests.items() if len(own)]
        alone_scores = model.scores_of(np.sum(sums, axis=0))
    else:
        each = [model.scores(test, weights) for weights in alone.values()]
        alone_scores = {column: fmean(own[column] for own in each) for column in each[0]}

    options = settings.train
    if options.steps:  # as many as all participants took
        steps = options.steps * fmean(row["participants"] for row in rounds)
        options = replace(options, steps=max(round(steps), options.steps))
    central = _trained(model, start, joined(list(shards.values())), options, last, 0)

    columns = [*(metric.column for metric in folder.task.metrics), "loss"]
    found = {"alone": alone_scores, "central": model.scores(test, central)}
    rows = [{"name": n, "round": last} | {c: own[c] for c in columns} for n, own in found.items()]
    write_csv(folder.path / BASELINES_FILE, rows)


def _trained(
    model: FlatModel, weights: Weights, samples: Samples, options: Train, rounds: int, node: int
) -> Weights:
    """Train as a federation of one, with the server's optimiser and without compression."""
    moments: Moments = {}
    for round_ in range(1, rounds + 1):
        change, _ = fit(model, weights, samples, options, round_, node)
        weights, moments = step(
            weights, change, moments, model.codec.parameters, model.settings.server
        )
    return weights
