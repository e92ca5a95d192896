"""The stock app's strategy, alone and inside `OverRelays`, on the same rounds.

Both choose the same nodes and write the same messages. So the nodes train once, and both get the
replies: what differs is the time of the strategies' own calls.
"""

import json
import random
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import torch
from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import ServerApp
from stock_app import PairedFedAvg, network

import relayfl

server = ServerApp()


def play_round(strategies, number, arrays, grid):
    """The calls of Flower's own loop. Returns the new model, and each party's seconds."""
    spent_s, messages, order = defaultdict(float), {}, sorted(strategies, reverse=number % 2)

    @contextmanager
    def timed(name):
        started_s = time.perf_counter()
        yield
        spent_s[name] += time.perf_counter() - started_s

    for name in order:
        random.seed(number)  # Flower samples with it
        with timed(name):
            messages[name] = strategies[name].configure_train(number, arrays, ConfigRecord(), grid)
    stock, wrapped = ([m.metadata.dst_node_id for m in messages[name]] for name in strategies)
    assert stock == wrapped, "not every node was admitted"
    with timed("nodes"):
        replies = list(grid.send_and_receive(messages["wrapped"], timeout=600))
    assert sum(reply.has_content() for reply in replies) == len(stock), "a node failed"
    for name in order:
        with timed(name):
            arrays, _ = strategies[name].aggregate_train(number, replies)
            strategies[name].configure_evaluate(number, arrays, ConfigRecord(), grid)
            strategies[name].aggregate_evaluate(number, [])
    return arrays, spent_s


@server.main()
def main(grid, context):
    options, model, rounds = context.run_config, network(), []
    model.load_state_dict(torch.load(options["initial"], weights_only=True))
    arrays = ArrayRecord(model.state_dict())

    def stock():
        return PairedFedAvg(
            json.loads(options["nodes-by-round"]),
            fraction_train=options["candidates"] / options["nodes"],
            fraction_evaluate=0,
            min_train_nodes=options["candidates"],
            min_available_nodes=options["nodes"],
        )

    warm_up = stock().configure_train(1, arrays, ConfigRecord(), grid)[: 2 * options["workers"]]
    grid.send_and_receive(warm_up, timeout=600)
    strategies = {"stock": stock(), "wrapped": relayfl.OverRelays(stock(), ["scheduler=optimal"])}
    for number in range(1, options["rounds"] + 1):
        arrays, spent_s = play_round(strategies, number, arrays, grid)
        rounds.append(spent_s)
        print(f"round {number}: {dict(spent_s)}")
    Path(options["result"]).write_text(json.dumps(rounds))
