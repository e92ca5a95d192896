"""An ordinary ServerApp, but for the line with OverRelays."""

import shlex

from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAdam

import relayfl
from bearing_faults.task import scores, spectra, untrained

app = ServerApp()


def evaluate(_round, arrays):
    return MetricRecord(scores(arrays.to_numpy_ndarrays(), *spectra(3, 2000)))


@app.main()
def main(grid, context):
    config = context.run_config
    strategy = FedAdam(min_train_nodes=config["min-nodes"], fraction_evaluate=0, eta=0.05)
    if config["relays"]:
        strategy = relayfl.OverRelays(strategy, shlex.split(config["overrides"]))
    result = strategy.start(grid, ArrayRecord(untrained()), config["rounds"], evaluate_fn=evaluate)
    print("Final scores:", dict(evaluate(None, result.arrays)))
