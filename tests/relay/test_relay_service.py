"""A relay's gRPC service on loopback, called as a child would call it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from helpers import configured

from common.errors import UpdateError
from common.learning.compression import Codec
from common.protocol.credentials import Credentials
from common.protocol.messages import TrainInstruction, Update
from common.settings import Compression
from common.state.manifest import Manifest, manifest_to_json
from relay.inbox import Inbox
from relay.relay_pb2 import Chunk, Header
from relay.relay_pb2_grpc import RelayStub
from relay.service import deliver, serve_relay
from relayfl.launch.keys import make_keys

CODEC = Codec(Compression(), 8, 2)
GOOD = Update(1, (1,), 30.0, np.arange(10, dtype="<f4").tobytes())


@pytest.fixture
def relay(tmp_path):
    """Node 0, planned as the relay of nodes 1 and 2 in round 5."""
    make_keys(tmp_path, 4)
    keys, inbox = [Credentials.read(tmp_path / f"sn-{node}") for node in range(4)], Inbox()
    server, port = serve_relay(inbox, "127.0.0.1:0", keys[0])
    settings_json = manifest_to_json(Manifest(configured()))
    order = TrainInstruction(5, 0, -1, "abc", 7, "S0", {1: 30, 2: 40}, settings_json)
    child = replace(order, node=1, parent=0, children={}, parent_address=f"127.0.0.1:{port}")
    yield SimpleNamespace(keys=keys, inbox=inbox, order=order, child=child)
    server.stop(0)


def test_one_update_from_a_child_and_no_replay(relay):
    with relay.inbox.opened(relay.order, CODEC) as slot:
        deliver(relay.child, [GOOD], relay.keys[1])
        with pytest.raises(UpdateError, match="already sent"):
            deliver(relay.child, [GOOD], relay.keys[1])
        assert relay.inbox.gather(slot, 0.1) == [GOOD]  # node 2 is left out
        with pytest.raises(UpdateError, match="round is over"):
            deliver(relay.child, [Update(2, (2,), 40.0, GOOD.payload)], relay.keys[2])


def test_a_child_may_be_ahead_of_its_relays_order(relay):
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(deliver, relay.child, [GOOD], relay.keys[1])
        with pytest.raises(TimeoutError):
            sending.result(0.5)
        with relay.inbox.opened(replace(relay.order, children={1: 30}), CODEC) as slot:
            assert relay.inbox.gather(slot, 30) == [GOOD]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"payload": np.float32("nan").tobytes() * 10}, "NaN"),
        ({"payload": GOOD.payload[:-4]}, "36 bytes, not 40"),
        ({"payload": np.arange(10.0).tobytes()}, "larger than 40"),
        ({"payload": bytes(5_000_000)}, "larger than 40"),
        ({"weight": 3000.0}, "weight 3000 for 30 samples"),
        ({"weight": -30.0}, "weight -30"),
    ],
)
def test_a_malformed_update_is_refused_and_not_waited_for(changes, complaint, relay):
    with relay.inbox.opened(replace(relay.order, children={1: 30}), CODEC) as slot:
        with pytest.raises(UpdateError, match=complaint):
            deliver(relay.child, [replace(GOOD, **changes)], relay.keys[1])
        assert slot.is_complete and not slot.accepted


def test_callers_who_are_not_the_planned_child(relay, tmp_path):
    make_keys(tmp_path / "other", 2)
    foreign = replace(Credentials.read(tmp_path / "other/sn-1"), authority=relay.keys[0].authority)
    hurried = replace(
        relay.child,
        settings_json=manifest_to_json(Manifest(configured(runtime__child_timeout_s=1))),
    )
    attempts = [
        (relay.child, GOOD, relay.keys[2], "certificate is not the sender's"),
        (relay.child, replace(GOOD, sender=3), relay.keys[3], "not a planned child"),
        (relay.child, GOOD, foreign, "UNAVAILABLE"),
        (replace(relay.child, round=4), GOOD, relay.keys[1], "round is over"),
        (replace(hurried, run_id="def"), GOOD, relay.keys[1], "DEADLINE|no instr|CANCELLED"),
        (replace(hurried, attempt=6), GOOD, relay.keys[1], "DEADLINE|no instr|CANCELLED"),
        # The child, in turn, talks only to the relay that was planned.
        (replace(relay.child, parent=3), GOOD, relay.keys[1], "UNAVAILABLE"),
    ]
    with relay.inbox.opened(relay.order, CODEC) as slot:
        for order, update, keys, complaint in attempts:
            with pytest.raises(UpdateError, match=complaint):
                deliver(order, [update], keys)
        assert not slot.started
        deliver(relay.child, [GOOD], relay.keys[1])
        assert relay.inbox.gather(slot, 0) == [GOOD]


def test_no_certificate(relay):
    tls = grpc.ssl_channel_credentials(relay.keys[0].authority)
    options = [("grpc.ssl_target_name_override", "sn-0")]
    header = Header(run_id="abc", attempt=7, round=5, sender=1, weight=30)
    with (
        relay.inbox.opened(relay.order, CODEC) as slot,
        grpc.secure_channel(relay.child.parent_address, tls, options) as channel,
    ):
        with pytest.raises(grpc.RpcError) as refusal:
            RelayStub(channel).Deliver(iter([Chunk(header=header), Chunk(data=GOOD.payload)]), 10)
        assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE and not slot.started


def test_a_50_mb_update(relay):
    update = replace(GOOD, payload=np.arange(12_500_000, dtype="<f4").tobytes())
    with relay.inbox.opened(relay.order, Codec(Compression(), 12_500_000, 0)) as slot:
        deliver(relay.child, [update], relay.keys[1])
        assert relay.inbox.gather(slot, 0) == [update]


def test_keys_are_made_once_and_each_role_holds_only_its_own(tmp_path):
    assert make_keys(tmp_path, 2) and not make_keys(tmp_path, 2)
    secrets = [p for p in tmp_path.rglob("*") if p.is_file() and b"PRIVATE" in p.read_bytes()]
    assert sorted(str(path.relative_to(tmp_path)) for path in secrets) == [
        *(f"sn-{node}/{name}" for node in range(2) for name in ("key.pem", "supernode.key")),
        "superlink/key.pem",
    ]
    assert all(path.stat().st_mode & 0o077 == 0 for path in secrets)
    assert make_keys(tmp_path, 3) and make_keys(tmp_path, 3, ["edge.example"])
