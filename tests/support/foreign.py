"""Someone else's Flower app, on a grid that calls its ClientApp in this process."""

import random
import uuid

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.proto.node_pb2 import NodeInfo
from flwr.supercore.task_identity import TaskIdentity

NODES = 8
OPTIMAL = ["scheduler=optimal"]
CLOCKED = ["cpu.flops_per_cycle=8", "cpu.min_hz=2e8", "cpu.idle_w=0.01"]
TRUE_SIZE = ["uplink.payload_bits=model", "uplink.deadline_ms=2000", "round_deadline_s=auto"]
DEEP = """
import numpy as np
import relayfl

def chains(state, settings):
    "S0 <- S1 <- ... <- S4, and S5 <- S6 <- S7."
    parent = np.array([relayfl.ES, 0, 1, 2, 3, relayfl.ES, 5, 6])
    return relayfl.plan_tree(parent, state, settings)
"""


def record(arrays):
    return ArrayRecord({key: Array(np.asarray(value)) for key, value in arrays.items()})


def values(arrays):
    return {key: array.numpy() for key, array in arrays.items()}


def initial():
    rng = np.random.default_rng(0)
    return record(
        {
            "weight": rng.normal(size=(30, 20)).astype("f4"),
            "bias": rng.normal(size=7),
            "steps": np.int64(3),
            "counts": np.arange(5, dtype="i4"),
        }
    )


def samples_of(node):
    return 10 + 7 * node


def trained(arrays, node):
    """Every node pulls the model its own way, and gives each array back in its first type."""
    rng, types = np.random.default_rng(node), values(initial())
    return {
        key: (0.8 * value + (1 + node) * rng.random(value.shape) + 1).astype(types[key].dtype)
        for key, value in values(arrays).items()
    }


def plain_reply(content, node):
    (arrays,) = content.array_records.values()
    metrics = MetricRecord({"num-examples": samples_of(node), "train_loss": 1 / (1 + node)})
    return {"arrays": record(trained(arrays, node)), "metrics": metrics}


class Federation:
    """Flower's ids are random, and nodes register in the order of their partitions."""

    def __init__(self, nodes=NODES, reply=plain_reply, mods=(), silent=(), configs=None):
        self.app, self.silent, self.trained = ClientApp(mods=list(mods)), silent, []
        self.configs, self.infos = {}, {}
        for config in configs or [{"partition-id": node} for node in range(nodes)]:
            self.join(config)
        TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, 1, SUPERLINK_NODE_ID

        @self.app.train()
        def train(message, context):
            node = context.node_config["partition-id"]
            self.trained.append(node)
            return Message(RecordDict(reply(message.content, node)), reply_to=message)

        @self.app.evaluate()
        def evaluate(message, context):
            node = context.node_config["partition-id"]
            metrics = MetricRecord({"num-examples": samples_of(node), "score": float(node)})
            return Message(RecordDict({"metrics": metrics}), reply_to=message)

    def join(self, config, name=""):
        id_ = random.SystemRandom().getrandbits(63)
        self.infos[id_] = NodeInfo(node_id=id_, registered_at=f"{len(self.infos):05}", name=name)
        self.configs[id_] = config

    def leave(self, node):
        self.configs = {i: c for i, c in self.configs.items() if c["partition-id"] != node}

    def get_node_ids(self):
        return sorted(self.configs)

    def get_nodes(self):
        return [self.infos[id_] for id_ in self.get_node_ids()]

    def send_and_receive(self, messages, timeout=None):
        replies = []
        for message in sorted(
            messages, key=lambda m: self.infos[m.metadata.dst_node_id].registered_at
        ):
            message.metadata.__dict__["_message_id"] = uuid.uuid4().hex
            config = self.configs[id_ := message.metadata.dst_node_id]
            if config["partition-id"] in self.silent:
                continue
            try:
                replies.append(self.app(message, Context(1, id_, config, RecordDict(), {})))
            except Exception as error:
                failure = Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, repr(error))
                replies.append(Message(failure, reply_to=message))
        return replies


def assert_same_model(one, other, rel=1e-5):
    """Relative to each array's largest value."""
    one, other = values(one), values(other)
    assert list(one) == list(other)
    for key in one:
        assert (one[key].dtype, one[key].shape) == (other[key].dtype, other[key].shape), key
        assert np.abs(one[key] - other[key]).max() <= rel * np.abs(other[key]).max(), key


def total(rows, column):
    return sum(row[column] for row in rows)
