import threading
from pathlib import Path

import pytest
from bench import Bench

from client import node as node_module
from relayfl.launch.scratch import scratch_folder


@pytest.fixture
def bench(small, monkeypatch):
    lock, train = threading.Lock(), node_module.train

    def one_at_a_time(*arguments):  # in one process, the devices share a model
        with lock:
            return train(*arguments)

    monkeypatch.setattr(node_module, "train", one_at_a_time)
    monkeypatch.setattr("server.transports.registry._RECALL_S", 0.1)
    monkeypatch.setattr("server.transports.registry._REFUSED_RECALL_S", 0.1)
    with scratch_folder() as home:
        bench = Bench(Path(home), small)
        yield bench
        for node in list(bench.stacks):
            bench.stop(node)
