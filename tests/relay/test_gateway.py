"""Nodes reach a stand-in for the SuperLink through each other's relay ports, on loopback."""

import socket
import socketserver
import threading
from contextlib import ExitStack, suppress

import grpc
import numpy as np
import pytest

from common.protocol.credentials import Credentials
from relay import gateway as gateway_module
from relay.gateway import Gateway
from relay.inbox import Inbox
from relay.relay_pb2 import Piece
from relay.relay_pb2_grpc import RelayStub
from relay.service import serve_relay
from relayfl.launch.keys import make_keys
from relayfl.launch.processes import free_port, wait_until


class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        self.server.opened += 1
        with suppress(OSError):
            while (data := self.request.recv(2**16)) not in (b"", b"bye"):
                self.request.sendall(data)
        self.server.closed += 1


class Mesh:
    """A node that is not `in_range` has an address for the SuperLink at which nothing listens."""

    def __init__(self, home, stack):
        make_keys(home, 4)
        self.home, self.stack, self.servers = home, stack, {}
        self.superlink = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo)
        self.superlink.daemon_threads = True
        self.superlink.opened = self.superlink.closed = 0
        threading.Thread(target=self.superlink.serve_forever, args=(0.02,), daemon=True).start()
        stack.callback(self.superlink.server_close)
        stack.callback(self.superlink.shutdown)
        self.ports = [("127.0.0.1", free_port()) for _ in range(4)]

    def start(self, node, via=(), in_range=False, home=None):
        """Returns a function that opens a connection, as the node's SuperNode would."""
        keys = (home or self.home) / f"sn-{node}"
        direct = self.superlink.server_address if in_range else ("127.0.0.1", free_port())
        gateway = Gateway(node, keys, direct, [self.ports[other] for other in via])
        address = "{}:{}".format(*self.ports[node])
        self.servers[node], _ = serve_relay(Inbox(), address, Credentials.read(keys), gateway)
        self.stack.callback(self.servers[node].stop, 0)
        port = int(self.stack.enter_context(gateway.local_port()).rpartition(":")[2])
        return lambda: self.stack.enter_context(socket.create_connection(("127.0.0.1", port), 60))


@pytest.fixture
def mesh(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(gateway_module, "_SKIPPED_S", 0)
    caplog.set_level("INFO", "relayfl")
    with ExitStack() as stack:
        yield Mesh(tmp_path, stack)


def echoed(link, data=b"hello"):
    """What comes back before the connection ends."""

    def send():
        with suppress(OSError):
            link.sendall(data)

    threading.Thread(target=send, daemon=True).start()
    with suppress(ConnectionError), link.makefile("rb") as stream:
        return stream.read(len(data))
    return b""


def test_five_megabytes_cross_three_hops_unchanged(mesh, caplog):
    mesh.start(0, in_range=True)
    mesh.start(1, via=[0])
    data = np.random.default_rng(0).bytes(5_000_000)
    assert echoed(mesh.start(2, via=[1])(), data) == data
    assert f"Reaching the SuperLink through 127.0.0.1:{mesh.ports[1][1]}." in caplog.text


def test_a_node_in_range_leaves_its_neighbours_alone(mesh, monkeypatch):
    asked = []
    monkeypatch.setattr(Gateway, "pass_on", lambda *arguments: asked.append(arguments))
    mesh.start(0, in_range=True)
    assert echoed(mesh.start(1, via=[0], in_range=True)()) == b"hello" and not asked


def test_when_a_neighbour_dies_its_connections_end_and_the_next_one_serves(mesh):
    mesh.start(0, in_range=True)
    mesh.start(1, in_range=True)
    connect = mesh.start(2, via=[0, 1])
    first = connect()
    assert echoed(first) == b"hello"
    mesh.servers[0].stop(0).wait(30)
    assert echoed(first) == b"" and echoed(connect()) == b"hello"

    mesh.servers[1].stop(0).wait(30)
    assert echoed(connect()) == b""
    mesh.start(0, in_range=True)
    assert echoed(connect()) == b"hello"


def test_closing_either_end_closes_the_other(mesh):
    mesh.start(0, in_range=True)
    mesh.start(1, via=[0])
    connect = mesh.start(2, via=[1])
    link = connect()
    assert echoed(link) == b"hello"
    link.close()
    assert wait_until(lambda: mesh.superlink.closed == 1, 30)
    assert echoed(connect(), b"bye") == b"" and mesh.superlink.opened == 2


def test_a_loop_is_named_and_a_way_out_of_it_is_found(mesh, caplog):
    mesh.start(1, via=[2])
    mesh.start(2, via=[0, 3])
    connect = mesh.start(0, via=[1])
    assert echoed(connect()) == b""
    assert "--via leads in a loop, sn-0 > sn-1 > sn-2 > sn-0" in caplog.text
    mesh.start(3, in_range=True)
    assert echoed(connect()) == b"hello"


def test_a_neighbour_carries_only_so_many_connections(mesh, monkeypatch, caplog):
    monkeypatch.setattr(gateway_module, "MAX_TUNNELS", 2)
    mesh.start(0, in_range=True)
    connect = mesh.start(1, via=[0])
    links = []
    for _ in range(2):
        links.append(connect())
        assert echoed(links[-1]) == b"hello"
    assert echoed(connect()) == b"" and "sn-0 already carries 2 connections" in caplog.text
    links[0].close()
    assert wait_until(lambda: echoed(connect()) == b"hello", 30)
    assert echoed(links[1]) == b"hello"


@pytest.mark.parametrize("certificate", ["own", "foreign", "none"])
def test_only_a_certificate_of_the_federation_gets_through(certificate, mesh, tmp_path):
    make_keys(tmp_path / "other", 2)
    mesh.start(0, in_range=True)
    own = Credentials.read(tmp_path / "sn-1")
    shown = {"own": own, "foreign": Credentials.read(tmp_path / "other/sn-1")}.get(certificate)
    pair = (shown.key, shown.certificate) if shown else ()
    tls = grpc.ssl_channel_credentials(own.authority, *pair)
    options = [("grpc.ssl_target_name_override", "sn-0")]
    with grpc.secure_channel("{}:{}".format(*mesh.ports[0]), tls, options) as channel:
        call = RelayStub(channel).Tunnel(iter([Piece(data=b"hello")]), 30)
        with suppress(grpc.RpcError):
            list(call)
    is_admitted = certificate == "own"
    assert (call.code() == grpc.StatusCode.OK) == is_admitted
    assert wait_until(lambda: mesh.superlink.opened == is_admitted, 30)


def test_a_neighbour_with_another_set_of_keys_is_named(mesh, tmp_path, caplog):
    make_keys(tmp_path / "other", 2)
    mesh.start(0, in_range=True, home=tmp_path / "other")
    assert echoed(mesh.start(1, via=[0])()) == b"" and not mesh.superlink.opened
    assert "its certificate is not of this set of keys" in caplog.text
