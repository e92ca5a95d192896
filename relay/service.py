"""Define the relay's gRPC service, and the call that a child makes to it."""

import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import grpc

from common.errors import InputError, UpdateError
from common.protocol.credentials import Credentials, identity
from common.protocol.messages import TrainInstruction, Update
from common.settings.wireless import MAX_NODES
from relay.gateway import MAX_TUNNELS, Gateway
from relay.inbox import Inbox, Slot, Unexpected
from relay.relay_pb2 import Chunk, Header, Piece, Receipt
from relay.relay_pb2_grpc import RelayServicer, RelayStub, add_RelayServicer_to_server
from relay.ways import KEEPALIVE

CHUNK_BYTES = 2**20
_LONGEST_CALL_S = 900
_CONCURRENT_CALLS = 128


class RelayService(RelayServicer):
    def __init__(self, inbox: Inbox, gateway: Gateway | None) -> None:
        self._inbox, self._gateway = inbox, gateway

    def Tunnel(self, pieces: Iterator[Piece], context: grpc.ServicerContext) -> Iterator[Piece]:
        if self._gateway is None:
            context.abort(grpc.StatusCode.UNIMPLEMENTED, "this node has no SuperLink")
        assert self._gateway is not None
        return self._gateway.pass_on(pieces, context)

    def Deliver(self, chunks: Iterator[Chunk], context: grpc.ServicerContext) -> Receipt:
        # The caller sets the deadline, but may have set none.
        patience_s = min(context.time_remaining() or _LONGEST_CALL_S, _LONGEST_CALL_S)
        watchdog = threading.Timer(patience_s, context.cancel)
        watchdog.daemon = True
        watchdog.start()
        try:
            self._receive(chunks, context.auth_context().get("x509_common_name"), patience_s)
        except Unexpected as error:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
        except UpdateError as error:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        finally:
            watchdog.cancel()
        return Receipt()

    def _receive(self, chunks: Iterator[Chunk], names: list[bytes], patience_s: float) -> None:
        first = next(chunks, Chunk())
        if not first.HasField("header"):
            raise UpdateError("the stream must begin with a header")
        header = first.header
        if names != [identity(header.sender).encode()]:
            raise Unexpected("the certificate is not the sender's")
        round_key = header.run_id, header.attempt, header.round
        slot, sender = self._inbox.admit(round_key, header.sender, patience_s)
        try:
            self._inbox.accept(slot, sender, _read(sender, header, chunks, slot))
        except (UpdateError, grpc.RpcError) as error:
            self._inbox.refuse(slot, sender, str(error) or "the transfer broke off")
            raise


def _read(sender: int, first: Header, chunks: Iterator[Chunk], slot: Slot) -> list[Update]:
    most_bytes = slot.codec.encoded_bytes
    most_updates = 1 if slot.instruction.aggregate else len(slot.instruction.group_of(sender))
    parts = [(first, bytearray())]
    for chunk in chunks:
        if chunk.HasField("header") and len(parts) < most_updates:
            parts.append((chunk.header, bytearray()))
        elif not chunk.data:
            raise UpdateError("a chunk holds no data")
        parts[-1][1].extend(chunk.data)
        if len(parts[-1][1]) > most_bytes:
            raise UpdateError(f"the update is larger than {most_bytes} bytes")
    for header, _ in parts:
        if not math.isfinite(header.weight):
            raise UpdateError("the update's weight is not finite")
        if max(header.members, default=0) >= MAX_NODES:
            raise UpdateError("the update speaks for a node that was not planned")
    return [
        Update(sender, tuple(header.members) or (sender,), header.weight, bytes(payload))
        for header, payload in parts
    ]


def serve_relay(
    inbox: Inbox, address: str, keys: Credentials, gateway: Gateway | None = None
) -> tuple[grpc.Server, int]:
    """Start the service for callers with a certificate of our authority. Also return its port."""
    options = [("grpc.max_receive_message_length", 2 * CHUNK_BYTES), ("grpc.so_reuseport", 0)]
    calls = _CONCURRENT_CALLS + MAX_TUNNELS  # so that tunnels leave room for the updates
    server = grpc.server(
        ThreadPoolExecutor(calls), options=options + KEEPALIVE, maximum_concurrent_rpcs=calls
    )
    add_RelayServicer_to_server(RelayService(inbox, gateway), server)
    tls = grpc.ssl_server_credentials([(keys.key, keys.certificate)], keys.authority, True)
    try:
        port = server.add_secure_port(address, tls)
    except RuntimeError:
        raise InputError(f"--listen {address}: cannot listen there") from None
    server.start()
    return server, port


def deliver(instruction: TrainInstruction, updates: Sequence[Update], keys: Credentials) -> None:
    """Stream updates to the instruction's relay. Raise UpdateError if they are not accepted."""

    def chunks() -> Iterator[Chunk]:
        for each in updates:
            header = Header(
                run_id=instruction.run_id,
                attempt=instruction.attempt,
                round=instruction.round,
                sender=instruction.key_of(each.sender),
                weight=each.weight,
                members=each.members,
            )
            yield Chunk(header=header)
            for start in range(0, len(each.payload), CHUNK_BYTES):
                yield Chunk(data=each.payload[start : start + CHUNK_BYTES])

    tls = grpc.ssl_channel_credentials(keys.authority, keys.key, keys.certificate)
    options = [
        # Whatever the address, only the planned relay's certificate will do.
        ("grpc.ssl_target_name_override", identity(instruction.key_of(instruction.parent))),
        ("grpc.enable_http_proxy", 0),
        ("grpc.use_local_subchannel_pool", 1),
    ]
    with grpc.secure_channel(instruction.parent_address, tls, options) as channel:
        try:
            timeout_s = instruction.settings.runtime.child_timeout_s
            RelayStub(channel).Deliver(chunks(), timeout=timeout_s)
        except grpc.RpcError as error:
            raise UpdateError(f"{error.code().name}: {error.details()}") from None
