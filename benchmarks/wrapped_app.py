"""The stock app, with `OverRelays` around its strategy in every other round.

Both rounds of a pair train the same shards, and which goes first alternates.
"""

import json
import time
from pathlib import Path

import torch
from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import ServerApp
from stock_app import PairedFedAvg, network

import relayfl

server = ServerApp()


def timed_round(strategy, number, arrays, grid):
    """The calls of Flower's own loop. Returns the model, the seconds, and those at the server."""
    started_s = time.perf_counter()
    messages = strategy.configure_train(number, arrays, ConfigRecord(), grid)
    sent_s = time.perf_counter()
    replies = list(grid.send_and_receive(messages, timeout=300))
    received_s = time.perf_counter()
    arrays, metrics = strategy.aggregate_train(number, replies)
    strategy.configure_evaluate(number, arrays, ConfigRecord(), grid)
    strategy.aggregate_evaluate(number, [])
    round_s = time.perf_counter() - started_s
    trained = sum(reply.has_content() for reply in replies)
    facts = {"round_s": round_s, "server_s": round_s - (received_s - sent_s), "trained": trained}
    return arrays, facts | {"delivered": metrics.get("participants", trained)}


@server.main()
def main(grid, context):
    options, model = context.run_config, network()
    model.load_state_dict(torch.load(options["initial"], weights_only=True))

    def stock():
        return PairedFedAvg(
            json.loads(options["nodes-by-round"]),
            fraction_train=options["candidates"] / options["nodes"],
            fraction_evaluate=0,
            min_train_nodes=options["candidates"],
            min_available_nodes=options["nodes"],
        )

    strategies = {"stock": stock(), "wrapped": relayfl.OverRelays(stock(), ["scheduler=optimal"])}
    arrays = dict.fromkeys(strategies, ArrayRecord(model.state_dict()))
    rounds = {name: [] for name in strategies}
    for number in range(1, options["rounds"] + 1):
        for name in sorted(strategies, reverse=number % 2):
            arrays[name], facts = timed_round(strategies[name], number, arrays[name], grid)
            rounds[name].append(facts)
    Path(options["result"]).write_text(json.dumps(rounds))
