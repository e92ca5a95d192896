"""A waiting node's poll is held, and ends when its message is whole."""

import asyncio
import threading
import time
from collections import Counter
from types import SimpleNamespace

import httpx
import pytest
from flwr.proto.fleet_pb2 import PullMessagesRequest, PullMessagesResponse
from flwr.proto.message_pb2 import Message, Metadata, ObjectTree, PushObjectRequest
from flwr.proto.node_pb2 import Node
from flwr.proto.runtime_pb2 import PushAppMessagesRequest, PushAppMessagesResponse
from harness import events
from helpers import cli

from relayfl.launch.internals import HOLD_HEADER, held_polls, pace
from server.records.folder import RunFolder

ASKS = [(HOLD_HEADER.encode(), b"1")]
COUNTING = """
import sys, time
if sys.orig_argv[2:4] == ["relayfl.launch.internals", "superlink"]:
    from relayfl.launch.internals import held_polls
    from flwr.supercore.runtime import RuntimeHttpClient
    held_polls.HOLD_S = 3600
    push = RuntimeHttpClient.PushMessages  # the ES pauses, so that the node has to wait
    RuntimeHttpClient.PushMessages = lambda *arguments: time.sleep(2) or push(*arguments)
if sys.orig_argv[2:4] == ["relayfl.launch.internals", "supernode"]:
    from flwr.supercore.protobuf.client import ProtobufClient
    from flwr.supernode.fleet_http_client import FleetHttpClient
    ProtobufClient.__init__.__kwdefaults__["timeout"] = 3600
    send = FleetHttpClient._send
    def counted(self, context, **options):
        answer = send(self, context, **options)
        port = answer.extensions["network_stream"].get_extra_info("client_addr")[1]
        with open({calls!r}, "a") as calls:
            print(type(context.message).__name__, port, file=calls)
        return answer
    FleetHttpClient._send = counted
"""


class Link:
    """The middleware, in front of a stand-in for Flower that gives the answer it is told to."""

    def __init__(self):
        self.queue = {}
        self._app = held_polls.HeldPolls(
            self._flower, SimpleNamespace(message_ins_store=self.queue)
        )

    @staticmethod
    async def _flower(scope, _, send):
        scope["state"]["protobuf_response"] = scope["answer"]
        await send({"type": "http.response.start", "status": scope["status"], "headers": []})

    async def call(self, request, answer=None, headers=(), status=200):
        """Return the list that gets the answer, after everything that can run has run."""

        async def send(event):
            sent.append(event)

        sent, state = [], {"protobuf_request": request}
        scope = {"state": state, "headers": headers, "answer": answer, "status": status}
        self.task = asyncio.create_task(self._app(scope, None, send))
        for _ in range(10):
            await asyncio.sleep(0)
        if self.task.done():
            self.task.result()  # so that a crash does not pass for a hold
        return sent

    def poll(self, node, messages=(), headers=ASKS, status=200):
        request = PullMessagesRequest(node=Node(node_id=node))
        return self.call(request, PullMessagesResponse(messages_list=messages), headers, status)

    def announce(self, nodes, missing):
        """Each message is made of a part with its node's number, and of the model."""
        model = [ObjectTree(object_id="model")]
        request = PushAppMessagesRequest(
            messages_list=[Message(metadata=Metadata(dst_node_id=node)) for node in nodes],
            message_object_trees=[ObjectTree(object_id=str(n), children=model) for n in nodes],
        )
        return self.call(request, PushAppMessagesResponse(objects_to_push=missing))

    def upload(self, part):
        return self.call(PushObjectRequest(object_id=part))


def test_a_hundred_polls_wait_without_threads_each_for_its_own_whole_message():
    async def play():
        link, threads = Link(), threading.active_count()
        answers = [await link.poll(node) for node in range(100)]

        def answered():
            return [node for node, answer in enumerate(answers) if answer]

        await link.announce([7, 8], missing=["7", "8", "model"])
        await link.upload("7")
        assert answered() == [] and threading.active_count() <= threads
        await link.upload("model")
        assert answered() == [7] and answers[7][0]["headers"] == ASKS
        await link.upload("8")
        await link.announce([9], missing=[])
        assert answered() == [7, 8, 9] and not await link.poll(7)

    asyncio.run(play())


def test_only_an_empty_answer_to_a_node_that_asks_is_held():
    async def play():
        link = Link()
        assert (await link.poll(1, headers=[]))[0]["headers"] == []  # a node of an older release
        assert await link.poll(1, messages=[Message()]) and await link.poll(1, status=403)
        link.queue["id"] = SimpleNamespace(metadata=SimpleNamespace(dst_node_id=1, delivered_at=""))
        assert await link.poll(1) and not await link.poll(2)
        link.queue["id"].metadata.delivered_at = "noon"
        assert not await link.poll(1)

    asyncio.run(play())


def test_a_hold_ends_by_itself_before_the_node_gives_up(monkeypatch):
    async def play():
        link = Link()
        answer = await link.poll(1)
        await asyncio.wait_for(link.task, 60)
        assert answer[0]["status"] == 200

    with pace._QuietClient("http://127.0.0.1", verify=False) as client:
        assert client._client.timeout.read >= held_polls.HOLD_S + 10
    monkeypatch.setattr(held_polls, "HOLD_S", 0.01)
    asyncio.run(play())


@pytest.mark.parametrize(("headers", "pause_s"), [(ASKS, 0), ([], 0.2)])
def test_a_node_pauses_between_polls_only_if_they_are_not_held(headers, pause_s, monkeypatch):
    for name in ("time", "_push_messages", "pull_objects"):  # so that they are put back
        monkeypatch.setattr(pace.loop, name, getattr(pace.loop, name))
    monkeypatch.setattr(pace.fleet_http_connection, "FleetHttpClient", pace.FleetHttpClient)
    pauses = []
    monkeypatch.setattr(
        pace, "time", SimpleNamespace(monotonic=time.monotonic, sleep=pauses.append)
    )
    pace.quicken(wake_tasks=-1)
    superlink = httpx.MockTransport(lambda _: httpx.Response(200, headers=headers))
    with pace.fleet_http_connection.FleetHttpClient("http://127.0.0.1", verify=False) as client:
        client._client = httpx.Client(transport=superlink)
        client.PullMessages(PullMessagesRequest())
    pace.loop.time.sleep(3)
    assert pauses == [pause_s]


@pytest.mark.flower
@pytest.mark.long
def test_a_node_polls_twice_for_a_message_however_long_it_waits(small, tmp_path):
    """No hold runs out here, so the run ends only if every message wakes its node."""
    (tmp_path / "sitecustomize.py").write_text(COUNTING.format(calls=str(tmp_path / "calls")))
    words = "network.nodes=1", "rounds=3", "scheduler=one_hop", "out=run"
    result = cli("testbed", *small, *words, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path)})
    assert result.returncode == 0 and not events(RunFolder(tmp_path / "run")), result.stderr
    calls, ports = zip(*map(str.split, (tmp_path / "calls").read_text().splitlines()), strict=True)
    count, messages = Counter(calls), 1 + 3  # the roll call, and the rounds
    assert count["ConfirmMessageReceivedRequest"] == messages
    assert messages <= count["PullMessagesRequest"] <= 2 * messages
    assert len(set(ports)) <= 4  # two for the parts, one for heartbeats, and one that expired
