"""What every transport must do with a round: the simulation's, the testbed's and the wrapper's."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict
from harness import LocalGrid, prepared
from helpers import close

from common.learning.compression import Codec
from common.learning.models.building import load_model
from common.protocol.messages import TrainInstruction
from common.settings import Compression
from common.state.manifest import manifest_to_json
from common.wireless.plan import children_first
from relayfl.wrapper.arrays import ExactBuffers
from relayfl.wrapper.transport import WrapperTransport
from server.engine.instructions import hop_of, train_instructions
from server.round.planning import plan_round
from server.transports import simulation, testbed
from server.transports.transport import NodeMessage, read_replies

#   ES <- 0 <- 1 <- 2      ES <- 4 <- 5
#         0 <- 3
PARENTS = [-1, 0, 1, 0, -1, 4]


def change_of(node, size):
    return np.random.default_rng(node).normal(size=size).astype(np.float32)


def over_flower(make_transport, folder, bench, monkeypatch):
    scenario = folder.scenario()
    codec, failing_now = load_model(scenario.manifest).codec, set()

    def train(instruction, _source):
        if instruction.node in failing_now:
            raise ValueError("sensor unplugged")
        node = instruction.node
        return change_of(node, codec.size), int(scenario.samples[node]), node / 10

    monkeypatch.setattr("client.node.train", train)
    transport = make_transport(folder, bench)
    assert not transport.offline()
    shared = {"run_id": "a", "attempt": 0, "name": "", "weights": bytes(4 * codec.size)}
    shared["settings_json"] = manifest_to_json(scenario.manifest)
    instruct = partial(TrainInstruction, **shared)

    def exchange(round_, failing):
        failing_now.update(failing)
        messages = [NodeMessage(each) for each in train_instructions(round_, instruct)]
        replies = transport.exchange(messages)
        assert len(replies) == len(messages)
        return read_replies(replies)

    return exchange, codec


def simulated(folder, _bench):
    return simulation.SimulationTransport(folder.manifest, LocalGrid(), folder.memory)


def deployed(folder, bench):
    grid = LocalGrid(node_configs=[bench.start(node) for node in range(len(PARENTS))])
    return testbed.TestbedTransport(folder.manifest, grid)


def wrapped(folder, _bench, _monkeypatch):
    scenario, size = folder.scenario(), 40
    transport = WrapperTransport(scenario.settings, "num-examples")
    model = RecordDict({"arrays": ArrayRecord({"w": Array(np.zeros(size, np.float32))})})

    def reply(node):
        metrics = MetricRecord({"num-examples": int(scenario.samples[node]), "loss": node / 10})
        arrays = ArrayRecord({"w": Array(change_of(node, size))})
        return RecordDict({"arrays": arrays, "metrics": metrics})

    def exchange(round_, failing):
        nodes = range(len(PARENTS))
        answers = {node: "sensor unplugged" if node in failing else reply(node) for node in nodes}
        transport.load(answers, dict.fromkeys(nodes, model), scenario.names)
        return transport.exchange([hop_of(round_, i) for i in children_first(round_.plan.parent)])

    return exchange, ExactBuffers(Compression(), 0, size)


TRANSPORTS = {
    "simulation": partial(over_flower, simulated),
    "testbed": partial(over_flower, deployed),
    "wrapper": wrapped,
}


@pytest.fixture(params=TRANSPORTS)
def connect(request, small, fixed_tree, bench, tmp_path, monkeypatch):
    def connected(*words, aggregate=True):
        tree = fixed_tree(PARENTS, aggregate)
        folder = prepared(tmp_path / "run", *small, *tree, "runtime.child_timeout_s=3", *words)
        exchange, codec = TRANSPORTS[request.param](folder, bench, monkeypatch)
        scenario = folder.scenario()

        def play(number=1, failing=(), late=(), lost=()):
            round_ = plan_round(scenario, number)
            round_.late[list(late)], round_.lost[list(lost)] = True, True
            return exchange(round_, failing)

        return SimpleNamespace(play=play, codec=codec, samples=scenario.samples)

    return connected


def groups(outcome):
    """The members of each packet that reached the ES, by its sender."""
    reports = outcome.reports.items()
    return {n: sorted(sorted(u.members) for u in own.updates) for n, own in reports if own.updates}


def assert_weighted_means(outcome, codec: Codec, weights):
    updates = [update for report in outcome.reports.values() for update in report.updates]
    assert updates
    for update in updates:
        own = [weights[node] for node in update.members]
        changes = [change_of(node, codec.size) for node in update.members]
        close(update.weight, sum(own))
        assert np.abs(codec.decode(update.payload) - np.average(changes, 0, own)).max() < 1e-5


def test_each_group_arrives_as_one_weighted_mean(connect):
    link = connect()
    outcome = link.play()
    assert groups(outcome) == {0: [[0, 1, 2, 3]], 4: [[4, 5]]} and not outcome.troubles()
    assert_weighted_means(outcome, link.codec, link.samples)
    reports = [outcome.reports[node] for node in range(6)]
    assert [report.heard for report in reports] == [(1, 3), (2,), (), (), (5,), ()]
    assert [(report.packets, report.loss) for report in reports] == [(1, n / 10) for n in range(6)]
    assert 2 <= outcome.received_bytes / (4 * link.codec.size) < 3


def test_relays_that_do_not_average_forward_each_update(connect):
    link = connect(aggregate=False)
    outcome = link.play()
    assert groups(outcome) == {0: [[0], [1], [2], [3]], 4: [[4], [5]]}
    assert [outcome.reports[node].packets for node in range(6)] == [4, 2, 1, 1, 2, 1]
    assert_weighted_means(outcome, link.codec, link.samples)


def test_a_failed_relay_costs_its_subtree_and_no_other_node(connect):
    link = connect()
    outcome = link.play(failing=[1])
    assert groups(outcome) == {0: [[0, 3]], 4: [[4, 5]]}
    assert list(outcome.failures) == [1] and "sensor unplugged" in outcome.failures[1]
    assert sorted(outcome.reports) == [0, 2, 3, 4, 5] and outcome.reports[2].packets == 1
    assert_weighted_means(outcome, link.codec, link.samples)


def test_a_lost_packet_is_sent_and_never_arrives(connect):
    outcome = connect().play(lost=[1, 4])
    assert groups(outcome) == {0: [[0, 3]]} and not outcome.troubles()
    assert outcome.reports[1].packets == outcome.reports[4].packets == 1


def test_a_late_relay_forwards_its_children_and_defers_its_own_update(connect):
    link = connect("stragglers.late=defer", "stragglers.discount=0.5")
    first = link.play(late=[1, 5])
    assert groups(first) == {0: [[0, 2, 3]], 4: [[4]]} and first.reports[5].packets == 0
    second = link.play(2)
    assert groups(second) == {0: [[0, 1, 2, 3]], 4: [[4, 5]]}
    assert_weighted_means(second, link.codec, link.samples * [1, 1.5, 1, 1, 1, 1.5])
    assert_weighted_means(link.play(3), link.codec, link.samples)
