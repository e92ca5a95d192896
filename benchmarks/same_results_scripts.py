"""The steps of same_results.py that are written in Python. Each writes to the working folder.

They use only `relayfl.__all__`, so that they run against any checkout.
"""

import json
import random
import sys
import uuid
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.proto.node_pb2 import NodeInfo
from flwr.server import SimpleClientManager
from flwr.server import strategy as legacy_strategies
from flwr.server.client_proxy import ClientProxy
from flwr.serverapp import strategy as strategies
from flwr.supercore.task_identity import TaskIdentity

import relayfl

NODES, ROUNDS = 12, 5
FLOOR = [
    *("+experiment=factory", f"network.nodes={NODES}", f"rounds={ROUNDS}"),
    *("scheduler=optimal", "scheduler.max_hops=null", "network.length_m=300", "network.width_m=30"),
    *("stragglers.guard_ms=60", "uplink.fade_margin_db=0"),
]
# Each run's folder, with its strategy and compression. Relays forward for FedMedian, and average
# for the others.
WRAPPED = {
    "run": ("FedAdam", "none"),
    "median": ("FedMedian", "none"),
    "int4": ("FedAvg", "int4"),
    "topk": ("FedAvg", "topk"),
    "median_int8": ("FedMedian", "int8"),
}


def exports():
    """Write six pumps' recordings, with a time, a unit, a category, a bad cell and a gap."""
    Path("exports").mkdir()
    for pump in range(6):
        rng, lines = np.random.default_rng(pump), ["time,vibration,temperature,mode,fault"]
        for row in range(200 + 20 * pump):
            is_worn = (row + 7 * pump) // 25 % 3 == 0
            time = datetime(2024, 1, 1) + timedelta(seconds=row + 600 * (row > 90))
            vibration = "Bad" if row == 40 + pump else f"{rng.normal(1 + is_worn, 0.5):.4f}"
            temperature = f"{rng.normal(60 + pump + 2 * is_worn):.2f} °C"
            mode, fault = rng.choice(["auto", "manual"]), "worn" if is_worn else "ok"
            lines.append(f"{time},{vibration},{temperature},{mode},{fault}")
        Path(f"exports/pump_{pump}.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def arrays():
    """Plan from an array of gains."""
    gains = relayfl.gains(["network.nodes=30", "channel=dual_slope"])
    schemes = (["scheduler=paper"], ["scheduler=optimal", "scheduler.max_hops=3"])
    np.savez("gains.npz", gains=gains)
    Path("plan.json").write_text(json.dumps([relayfl.plan(gains, each) for each in schemes]))


def untrained():
    rng = np.random.default_rng(0)
    return [rng.normal(size=(60, 50)).astype("f4"), rng.normal(size=50)]


def trained(model, node):
    rng = np.random.default_rng(node)
    return [(0.8 * x + (1 + node) * rng.random(x.shape)).astype(x.dtype) for x in model]


def samples_of(node):
    return 10 + 7 * node


class Grid:
    """Nodes that answer in this process and in a fixed order, so that float sums have one too."""

    def get_node_ids(self):
        return [100 + node for node in range(NODES)]

    def get_nodes(self):
        return [NodeInfo(node_id=id_, registered_at=str(id_)) for id_ in self.get_node_ids()]

    def send_and_receive(self, messages, timeout=None):
        return [self.reply(each) for each in sorted(messages, key=lambda m: m.metadata.dst_node_id)]

    def reply(self, message):
        message.metadata.__dict__["_message_id"] = uuid.uuid4().hex
        node = message.metadata.dst_node_id - 100
        model = trained(message.content["arrays"].to_numpy_ndarrays(), node)
        metrics = MetricRecord({"num-examples": samples_of(node), "train_loss": 1 / (1 + node)})
        content = RecordDict({"arrays": ArrayRecord(model), "metrics": metrics})
        return Message(content, reply_to=message)


def messages():
    """Play each run in WRAPPED with Flower's newer strategy API."""
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    for name, (kind, method) in WRAPPED.items():
        random.seed(0)  # Flower samples with it
        own = getattr(strategies, kind)(fraction_evaluate=0)
        strategy = relayfl.OverRelays(own, [*FLOOR, f"compression.method={method}", f"out={name}"])
        result = strategy.start(Grid(), ArrayRecord(untrained()), ROUNDS)
        metrics = {number: dict(each) for number, each in result.train_metrics_clientapp.items()}
        save_result(name, result.arrays.to_numpy_ndarrays(), metrics)


class Proxy(ClientProxy):
    get_properties = get_parameters = evaluate = reconnect = None

    def fit(self, ins, timeout=None, group_id=None):
        node = int(self.cid)
        model = ndarrays_to_parameters(trained(parameters_to_ndarrays(ins.parameters), node))
        return FitRes(Status(Code.OK, ""), model, samples_of(node), {})


def legacy():
    """Do the same for the older API. Flower's Server is not used, as its results have no order."""
    for name, (kind, method) in WRAPPED.items():
        random.seed(0)
        clients, metrics = SimpleClientManager(), {}
        for node in range(NODES):
            clients.register(Proxy(str(node)))
        start = ndarrays_to_parameters(untrained())
        own = getattr(legacy_strategies, kind)(fraction_evaluate=0, initial_parameters=start)
        strategy = relayfl.OverRelays(own, [*FLOOR, f"compression.method={method}", f"out={name}"])
        model = strategy.initialize_parameters(clients)
        strategy.evaluate(0, model)
        for number in range(1, ROUNDS + 1):
            asked = sorted(strategy.configure_fit(number, model, clients), key=lambda x: x[0].cid)
            results = [(proxy, proxy.fit(ins)) for proxy, ins in asked]
            new_model, metrics[number] = strategy.aggregate_fit(number, results, [])
            model = new_model or model
            strategy.evaluate(number, model)
            strategy.configure_evaluate(number, model, clients)
        save_result(name, parameters_to_ndarrays(model), metrics)


def save_result(name, model, metrics):
    """Save what the wrapper gave its caller, beside what it wrote itself."""
    np.savez(f"{name}_result.npz", *model)
    Path(f"{name}_metrics.json").write_text(json.dumps(metrics))


if __name__ == "__main__":
    {step.__name__: step for step in (exports, arrays, messages, legacy)}[sys.argv[1]]()
