"""A node's gateway connects its own SuperNode, and its neighbours, to its SuperLink."""

import math
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import grpc

from common.errors import log
from common.protocol.credentials import identity
from relay.relay_pb2 import Piece
from relay.ways import (
    PATH_KEY,
    Address,
    Connection,
    Direct,
    Neighbour,
    NoWay,
    Way,
    data_in,
    received_from,
    send_and_close,
)

MAX_TUNNELS = 256
"""A node carries at most this many connections for others."""
_SKIPPED_S = 1
"""A failed way is not tried for this long, or a mesh without a SuperLink would try every path."""
_TRIED_LAST_S = 60
_REASON_LENGTH = 400


class Gateway:
    """The gateway goes directly if it can, and otherwise through the first neighbour that can.

    The bytes that it passes on are TLS between a SuperNode and the SuperLink.
    """

    def __init__(self, node: int, keys: Path, superlink: Address, via: Sequence[Address]) -> None:
        self._name = identity(node)
        self._ways: list[Way] = [Direct(superlink), *(Neighbour(each, keys) for each in via)]
        self._failures: dict[Way, tuple[float, str]] = {}
        """This holds when and why each way last failed, unless it has worked since."""
        self._free_tunnels = threading.BoundedSemaphore(MAX_TUNNELS)
        self._last_way = self._ways[0]

    def pass_on(self, pieces: Iterator[Piece], context: grpc.ServicerContext) -> Iterator[Piece]:
        """Carry one connection for a neighbour, whose certificate gRPC has checked."""
        path = str(dict(context.invocation_metadata()).get(PATH_KEY, "")).split()
        if self._name in path:
            loop = " > ".join([*path[path.index(self._name) :], self._name])
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, f"--via leads in a loop, {loop}")
        if not self._free_tunnels.acquire(blocking=False):
            why = f"{self._name} already carries {MAX_TUNNELS} connections"
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, why)
        try:
            connection = self._open(data_in(pieces), path)
            try:
                context.add_callback(connection.close)  # a neighbour that dies says nothing more
                yield Piece()
                yield from (Piece(data=data) for data in connection.incoming)
            finally:
                connection.close()
        except NoWay as error:
            why = f"{self._name} has no way either ({str(error)[:_REASON_LENGTH]})"
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, why)
        finally:
            self._free_tunnels.release()

    @contextmanager
    def local_port(self) -> Iterator[str]:
        """Yield an address on loopback, at which the node's SuperNode finds the SuperLink."""

        def accept() -> None:
            with suppress(OSError):  # the port has been closed
                while True:
                    link = port.accept()[0]
                    threading.Thread(target=self._carry_own, args=(link,), daemon=True).start()

        with socket.create_server(("127.0.0.1", 0)) as port:
            threading.Thread(target=accept, daemon=True).start()
            try:
                yield f"127.0.0.1:{port.getsockname()[1]}"
            finally:
                with suppress(OSError):  # on Linux, this wakes `accept`
                    port.shutdown(socket.SHUT_RDWR)

    def _carry_own(self, link: socket.socket) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            connection = self._open(received_from(link), ())
        except NoWay as error:
            log.warning("No way to the SuperLink so far: %s.", error)
            link.close()
            return
        send_and_close(connection.incoming, link)
        connection.close()

    def _open(self, outgoing: Iterator[bytes], path: Sequence[str]) -> Connection:
        """Try each way, those that failed lately last. Raise NoWay with the reason of each."""
        reasons = {}
        for way in sorted(self._ways, key=lambda way: self._failure_of(way)[0] < _TRIED_LAST_S):
            since_s, reasons[way] = self._failure_of(way)
            if since_s < _SKIPPED_S:
                continue
            try:
                connection = way.open(outgoing, [*path, self._name])
            except NoWay as error:
                reasons[way] = str(error)
                self._failures[way] = time.monotonic(), str(error)
                continue
            self._failures.pop(way, None)
            if way is not self._last_way:
                self._last_way = way
                log.info("Reaching the SuperLink %s.", way)
            return connection
        raise NoWay("; ".join(f"{way}: {reasons[way]}" for way in self._ways))

    def _failure_of(self, way: Way) -> tuple[float, str]:
        """Return how long ago the way failed, and why."""
        failed_s, why = self._failures.get(way, (-math.inf, ""))
        return time.monotonic() - failed_s, why
