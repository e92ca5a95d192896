"""Open a connection to the SuperLink, either directly or through a neighbour's relay port."""

import socket
import ssl
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import grpc

from common.protocol.credentials import AUTHORITY, CERTIFICATE, KEY, Credentials
from relay.relay_pb2 import Piece
from relay.relay_pb2_grpc import RelayStub

PATH_KEY = "relayfl-path"
KEEPALIVE = [
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 15_000),
    ("grpc.http2.ping_timeout_ms", 15_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
]
"""With these options, both ends of a tunnel notice that the other has lost its power or link."""
_CONNECT_TIMEOUT_S = 4
_OPEN_TIMEOUT_S = 25  # the neighbour may have to try several ways itself
_PIECE_BYTES = 2**16

Address = tuple[str, int]


class NoWay(Exception):
    """The SuperLink cannot be reached in this way. The message says why."""


class Connection(NamedTuple):
    """An open connection gives what the SuperLink sends, until either end closes it."""

    incoming: Iterator[bytes]
    close: Callable[[], object]


class Way(Protocol):
    """A way leads to the SuperLink. Its text completes "Reaching the SuperLink"."""

    def open(self, outgoing: Iterator[bytes], path: Sequence[str]) -> Connection:
        """Connect, and from then on send `outgoing`. Raise NoWay without having read any of it.

        `path` names the nodes that the connection has passed, and ends with this one.
        """


class Direct:
    """This way is a TCP connection to the SuperLink's own port."""

    def __init__(self, address: Address) -> None:
        self._address = address

    def __str__(self) -> str:
        return "directly"

    def open(self, outgoing: Iterator[bytes], path: Sequence[str]) -> Connection:
        try:
            link = _connect(self._address)
        except OSError as error:
            raise NoWay(error.strerror or str(error)) from None
        link.settimeout(None)  # both ends' HTTP has deadlines, and closing either one ends this
        threading.Thread(target=send_and_close, args=(outgoing, link), daemon=True).start()
        return Connection(received_from(link), lambda: _shut(link))


class Neighbour:
    """This way is a tunnel through another node of the federation, over mutual TLS."""

    def __init__(self, address: Address, keys: Path) -> None:
        self._address, self._keys = address, keys
        self._stub: RelayStub | None = None

    def __str__(self) -> str:
        return "through {}:{}".format(*self._address)

    def open(self, outgoing: Iterator[bytes], path: Sequence[str]) -> Connection:
        is_open = Future[bool]()

        def pieces() -> Iterator[Piece]:
            if is_open.result():  # otherwise another way needs these bytes
                yield from (Piece(data=data) for data in outgoing)

        stub = self._stub = self._stub or self._new_stub()
        call = stub.Tunnel(pieces(), metadata=[(PATH_KEY, " ".join(path))])
        watchdog = threading.Timer(_OPEN_TIMEOUT_S, call.cancel)
        watchdog.daemon = True
        watchdog.start()
        try:
            next(call)
            is_open.set_result(True)
        except (grpc.RpcError, StopIteration):
            is_open.set_result(False)
            if call.code() == grpc.StatusCode.UNAVAILABLE:  # another node may listen there next
                self._stub = None
            raise NoWay(_reason(call)) from None
        finally:
            watchdog.cancel()
        return Connection(data_in(call), call.cancel)

    def _new_stub(self) -> RelayStub:
        keys = Credentials.read(self._keys)
        tls = grpc.ssl_channel_credentials(keys.authority, keys.key, keys.certificate)
        options = [
            ("grpc.ssl_target_name_override", self._certified_name()),
            ("grpc.enable_http_proxy", 0),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.min_reconnect_backoff_ms", 1000 * _CONNECT_TIMEOUT_S),  # gRPC's connect timeout
            *KEEPALIVE,
        ]
        return RelayStub(grpc.secure_channel("{}:{}".format(*self._address), tls, options))

    def _certified_name(self) -> str:
        """Ask which of our nodes listens there, since gRPC must be told the name to expect."""
        tls = ssl.create_default_context(cafile=self._keys / AUTHORITY)
        tls.check_hostname = False
        tls.load_cert_chain(self._keys / CERTIFICATE, self._keys / KEY)
        tls.set_alpn_protocols(["h2"])
        try:
            with _connect(self._address) as link, tls.wrap_socket(link) as secure:
                certificate: Any = secure.getpeercert()
        except ssl.SSLCertVerificationError:
            raise NoWay("its certificate is not of this set of keys") from None
        except OSError as error:
            raise NoWay(error.strerror or str(error)) from None
        return str(certificate["subjectAltName"][0][1])


def received_from(link: socket.socket) -> Iterator[bytes]:
    """Yield what arrives on a socket, until it is closed or broken."""
    with suppress(OSError):
        yield from iter(lambda: link.recv(_PIECE_BYTES), b"")


def data_in(pieces: Iterable[Piece]) -> Iterator[bytes]:
    """Yield what arrives through a tunnel, until it is closed or broken."""
    with suppress(grpc.RpcError):
        yield from (piece.data for piece in pieces)


def send_and_close(chunks: Iterable[bytes], link: socket.socket) -> None:
    """Send all chunks on a socket. Then close it, which also ends what is read from it."""
    with link:
        with suppress(OSError):
            for data in chunks:
                link.sendall(data)
        _shut(link)


def _connect(address: Address) -> socket.socket:
    link = socket.create_connection((address[0].strip("[]"), address[1]), _CONNECT_TIMEOUT_S)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def _shut(link: socket.socket) -> None:
    with suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)


def _reason(call: grpc.Call) -> str:
    reasons = {
        grpc.StatusCode.CANCELLED: f"no answer within {_OPEN_TIMEOUT_S} s",
        grpc.StatusCode.UNIMPLEMENTED: "that node passes nothing on; upgrade relayfl there",
        grpc.StatusCode.UNAVAILABLE: "the connection failed",
    }
    return reasons.get(call.code()) or str(call.details())
