"""Let the ClientApp call its node's device process."""

import grpc

from common.errors import RunError
from relay.relay_pb2 import Parts
from relay.relay_pb2_grpc import DeviceStub

# Both ends are the same node, and a message holds a model and perhaps many updates.
UNLIMITED = [("grpc.max_receive_message_length", -1), ("grpc.max_send_message_length", -1)]


def ask(address: str, method: str, parts: list[bytes], timeout_s: float) -> list[bytes]:
    with grpc.insecure_channel(address, UNLIMITED) as channel:
        try:
            call = getattr(DeviceStub(channel), method)
            return list(call(Parts(parts=parts), timeout=timeout_s).parts)
        except grpc.RpcError as error:
            raise RunError(error.details()) from None
