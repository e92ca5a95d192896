"""A stand-in for Flower's runtime, so that most tests need no other process."""

import random
import uuid
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
from composing import compose_settings
from flwr.app import Context, Error, Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.supercore.task_identity import TaskIdentity

from client import bundle
from client.app import app
from client.node import take_part
from common.protocol.flower_records import from_content, to_content
from common.protocol.messages import Reply, TrainInstruction, pack, unpack
from relayfl.launch.prepare import prepare
from server.app import serve
from server.round.scenario import load_scenario


class Silence(BaseException):
    """The worker never answers."""


class Crash(BaseException):
    """The worker dies."""

    flower_code = ErrorCode.UNKNOWN


class LocalGrid:
    """Calls the real ClientApp, and hands replies back in a shuffled order.

    `meddle(order, work)` may replace a node's reply; None stands for silence.
    """

    def __init__(self, shuffle=0, supernodes=3, meddle=None, node_configs=None):
        self.rng, self.meddle = random.Random(shuffle), meddle
        configs = [{}] * supernodes if node_configs is None else node_configs
        self.nodes = {self.rng.getrandbits(63): config for config in configs}
        self.run = SimpleNamespace(run_id=uuid.uuid4().int % 2**63)
        self.threads = ThreadPoolExecutor(1 if node_configs is None else 16)
        self.pending, self.received = {}, []
        TaskIdentity.task_id, TaskIdentity.run_id = 1, self.run.run_id
        TaskIdentity.node_id = SUPERLINK_NODE_ID

    def get_node_ids(self):
        return list(self.nodes)

    def push_messages(self, messages):
        for message in messages:
            message.metadata.__dict__["_message_id"] = uuid.uuid4().hex
            self.pending[message.metadata.message_id] = self.threads.submit(self._answer, message)
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, ids):
        done = [i for i in ids if self.pending[i].done() and self.pending[i].result()]
        self.rng.shuffle(done)
        replies = [self.pending.pop(i).result() for i in done[: self.rng.randint(1, 6)]]
        self.received += replies
        return replies

    def _answer(self, message):
        node = message.metadata.dst_node_id
        context = Context(self.run.run_id, node, self.nodes[node], RecordDict(), {})
        try:
            if not self.meddle or message.metadata.message_type != "train":
                return app(message, context)
            if self.nodes[node]:  # a device, whose message is one order
                order = unpack(TrainInstruction, from_content(message.content))
                return self.meddle(order, lambda: app(message, context))
            with patch.object(bundle, "take_part", self._meddle_in_a_bundle):
                return app(message, context)
        except Silence:
            return None
        except (Exception, Crash) as error:
            code = getattr(error, "flower_code", ErrorCode.CLIENT_APP_RAISED_EXCEPTION)
            return Message(Error(code, f"{type(error)}:<'{error}'>"), reply_to=message)

    def _meddle_in_a_bundle(self, order, gather):
        def work():
            return SimpleNamespace(content=to_content(pack(take_part(order, gather))))

        try:
            message = self.meddle(order, work)
        except Exception as error:
            if hasattr(error, "flower_code"):
                raise Crash(error) from None
            raise
        if message is None:
            raise Silence
        return unpack(Reply, from_content(message.content))


def prepared(path, *overrides, runtime="simulation"):
    return prepare(load_scenario(compose_settings(overrides)), path, runtime)


def play_locally(folder, **grid_options):
    serve(LocalGrid(**grid_options), folder)
    return folder


def model_of(folder):
    return torch.load(folder.path / "model.pt", weights_only=True)


def model_distance(one, other):
    first, second = model_of(one), model_of(other)
    assert first.keys() == second.keys()
    return float(np.max([(first[k].double() - second[k].double()).abs().max() for k in first]))


def statuses(folder, round_=1):
    return {row["node"]: row["status"] for row in folder.rows("nodes") if row["round"] == round_}


def events(folder):
    return "\n".join(f"{row['round']}: {row['message']}" for row in folder.rows("events"))
