"""The baseline: Flower's FedAvg and a PyTorch client, as they are usually written.

It has relayfl's network, initial weights and shards, and trains the same nodes in each round. It
keeps its data in memory where the runtime allows. With `on-nodes`, each node evaluates every round
on its share of the test set; otherwise the server does, once at the end.
"""

import json
import time
from pathlib import Path

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from common.data.dataset import load_dataset
from common.settings import Settings, changed
from common.state.manifest import Manifest

client = ClientApp()
server = ServerApp()


def network():
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU(), nn.Dropout(0.25), nn.Linear(64, 10)),
    )


def dataset(context):
    options = context.run_config
    settings = changed(Settings(), {"seed": options["seed"], "network.nodes": options["nodes"]})
    return load_dataset(Manifest(settings))


class PairedFedAvg(FedAvg):
    """Tells each sampled client which node's shard to train on."""

    def __init__(self, nodes_by_round, **options):
        super().__init__(**options)
        self.nodes_by_round = nodes_by_round

    def configure_train(self, server_round, arrays, config, grid):
        messages = list(super().configure_train(server_round, arrays, config, grid))
        for message, node in zip(messages, self.nodes_by_round[server_round - 1], strict=True):
            message.content = RecordDict({"arrays": arrays, "config": ConfigRecord({"node": node})})
        return messages

    def configure_evaluate(self, server_round, arrays, config, grid):
        messages = list(super().configure_evaluate(server_round, arrays, config, grid))
        for node, message in enumerate(messages):
            message.content = RecordDict({"arrays": arrays, "config": ConfigRecord({"node": node})})
        return messages


@client.train()
def train(message, context):
    model = network()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    shard = dataset(context).shard(message.content["config"]["node"], "")
    samples = TensorDataset(torch.tensor(shard.inputs) / 255, torch.tensor(shard.labels).long())
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    for _ in range(3):
        for images, labels in DataLoader(samples, batch_size=32, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()
    metrics = MetricRecord({"num-examples": len(samples)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@client.evaluate()
def evaluate(message, context):
    model = network()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    test = dataset(context).test[message.content["config"]["node"] :: context.run_config["nodes"]]
    metrics = MetricRecord({"accuracy": accuracy_of(model, test), "num-examples": len(test)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@torch.no_grad()
def accuracy_of(model, test):
    guesses = [model.eval()(x / 255).argmax(1) for x in torch.tensor(test.inputs).split(500)]
    return float((torch.cat(guesses).numpy() == test.labels).mean())


@server.main()
def main(grid, context):
    options, ends_s, samples, model = context.run_config, [], [], network()
    model.load_state_dict(torch.load(options["initial"], weights_only=True))

    def note(records, key):
        assert len(records) == options["candidates"]
        ends_s.append(time.time())
        samples.append(sum(record["metrics"][key] for record in records))
        return MetricRecord()

    def note_scores(records, key):
        assert len(records) == options["nodes"]
        ends_s[-1] = time.time()
        return MetricRecord()

    strategy = PairedFedAvg(
        json.loads(options["nodes-by-round"]),
        fraction_train=options["candidates"] / options["nodes"],
        fraction_evaluate=float(options["on-nodes"]),
        evaluate_metrics_aggr_fn=note_scores,
        min_train_nodes=options["candidates"],
        min_available_nodes=options["nodes"],
        train_metrics_aggr_fn=note,
    )
    result = strategy.start(grid, ArrayRecord(model.state_dict()), options["rounds"])
    model.load_state_dict(result.arrays.to_torch_state_dict())
    accuracy = accuracy_of(model, dataset(context).test)
    facts = {"ends_s": ends_s, "samples": samples, "accuracy": accuracy}
    Path(options["result"]).write_text(json.dumps(facts))
