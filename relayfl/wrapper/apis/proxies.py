"""Handle the older API's client proxies: who they are, what they exchange, and who calls them."""

import io
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.common import GetPropertiesIns, Parameters
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy

from common.errors import log
from relayfl.wrapper.apis.grids import GridDirectory
from relayfl.wrapper.apis.hooks import Hooks
from relayfl.wrapper.contents import NUMPY, SAMPLES_KEY
from relayfl.wrapper.mods import PLACE_KEYS
from relayfl.wrapper.places import NodeDirectory, NodeId

ARRAYS = "parameters"
_CALLS = ("fit", "evaluate", "get_parameters", "get_properties")
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def id_of(proxy: ClientProxy) -> NodeId:
    return proxy.node_id if hasattr(proxy, "grid") else proxy.cid


def directory_of(manager: ClientManager, chosen: Iterable[ClientProxy]) -> NodeDirectory:
    """Return the directory of these nodes.

    Under a ServerApp, proxies have a Grid, which knows more, but under `start_simulation` they have
    none.
    """
    proxies = {proxy.cid: proxy for proxy in (*manager.all().values(), *chosen)}
    grid = getattr(next(iter(proxies.values()), None), "grid", None)
    return _ProxyDirectory(proxies) if grid is None else GridDirectory(grid)


class _ProxyDirectory:
    def __init__(self, proxies: Mapping[Any, ClientProxy]) -> None:
        self._proxies = proxies

    def registered(self, chosen: Collection[NodeId]) -> dict[NodeId, str | None]:
        """Return every node with its `cid`, which is a name where the app has made it one."""
        return {cid: cid for cid in self._proxies}

    def call(
        self, ids: Collection[NodeId], timeout_s: float
    ) -> tuple[dict[NodeId, Mapping[str, Any]], str]:
        """Ask each client for its properties. Without a ClientApp there are no mods to answer."""

        def properties(id_: NodeId) -> Mapping[str, Any]:
            proxy = self._proxies[id_]
            known = {"partition-id": proxy.partition_id} if hasattr(proxy, "partition_id") else {}
            return {**known, **proxy.get_properties(GetPropertiesIns({}), timeout_s, 0).properties}

        with ThreadPoolExecutor() as threads:
            calls = {id_: threads.submit(properties, id_) for id_ in ids}
        answers: dict[NodeId, Mapping[str, Any]] = {}
        excuse = "without a ServerApp, get_properties must give a name or a partition-id"
        for id_, call in calls.items():
            if error := call.exception():
                excuse = f"get_properties failed: {error}"
            elif call.result().keys() & set(PLACE_KEYS):
                answers[id_] = call.result()
        return answers, excuse


class ProxyWatch:
    """This counts the calls that a strategy makes on proxies during its own steps."""

    def __init__(self, count: Callable[[RecordDict, bool], None]) -> None:
        self._add, self._is_watching = count, False
        self._manager: ClientManager | None = None
        self._hooks: dict[str, tuple[ClientProxy, Hooks]] = {}

    @contextmanager
    def watching(self, manager: ClientManager | None = None) -> Iterator[None]:
        """Watch the proxies of this manager inside the block, or else those of the last manager."""
        if manager is not None:
            self._manager = manager
            self._hooks = {p.cid: self._hooked(p) for p in list(manager.all().values())}
        if self._manager is None:
            yield
            return
        register = self._manager.register

        def register_watched(client: ClientProxy) -> bool:  # the strategy may wait for nodes
            self._hooks[client.cid] = self._hooked(client)
            self._hooks[client.cid][1].switch(self._is_watching)
            return register(client)

        self._switch(True)
        try:
            with Hooks(self._manager, register=register_watched).switched(True):
                yield
        finally:
            self._switch(False)

    def _switch(self, on: bool) -> None:
        self._is_watching = on
        for _, hooks in list(self._hooks.values()):
            hooks.switch(on)

    def _hooked(self, proxy: ClientProxy) -> tuple[ClientProxy, Hooks]:
        if proxy.cid in self._hooks and self._hooks[proxy.cid][0] is proxy:
            return self._hooks[proxy.cid]
        calls = {
            name: self._counting(getattr(proxy, name)) for name in _CALLS if hasattr(proxy, name)
        }
        return proxy, Hooks(proxy, **calls)

    def _counting(self, call: Callable[..., Any]) -> Callable[..., Any]:
        def counting(ins: Any, *arguments: Any, **options: Any) -> Any:
            self._add(content_of(ins), False)
            result = call(ins, *arguments, **options)
            self._add(content_of(result), True)
            return result

        return counting


def content_of(exchanged: Any) -> RecordDict:
    """Convert any instruction or result, such as a `FitIns` or a `FitRes`, to records."""
    content = RecordDict({ARRAYS: model_of(getattr(exchanged, "parameters", []))})
    if hasattr(exchanged, "num_examples"):
        content["weight"] = MetricRecord({SAMPLES_KEY: _plain(exchanged.num_examples)})
    for name in ("config", "metrics", "properties"):
        if values := getattr(exchanged, name, None):
            content[name] = ConfigRecord({str(key): _plain(value) for key, value in values.items()})
    return content


def model_of(parameters: Any) -> ArrayRecord:
    """Convert parameters to arrays named by their position.

    Only those of a `Parameters` may change on the way.
    """
    read = _typed if isinstance(parameters, Parameters) else _untyped
    return ArrayRecord({str(at): read(tensor) for at, tensor in enumerate(_tensors(parameters))})


def _tensors(parameters: Any) -> Iterator[bytes]:
    """Yield the tensors' bytes. `FedXgbNnAvg` passes lists of its own making for `Parameters`."""
    if isinstance(parameters, bytes):
        yield parameters
    elif isinstance(parameters, list | tuple):
        for each in parameters:
            yield from _tensors(each)
    elif isinstance(parameters, Parameters):
        yield from _tensors(parameters.tensors)
    elif hasattr(parameters, "parameters"):
        yield from _tensors(parameters.parameters)
    else:
        yield str(parameters).encode(errors="replace")
        log.warning("A %s among the parameters is charged as its text.", type(parameters).__name__)


def _typed(tensor: bytes) -> Array:
    """Read a tensor's type and shape from NumPy's header, since the older API does not
    give them.
    """
    file = io.BytesIO(tensor)
    try:
        shape, _, dtype = _HEADERS[np.lib.format.read_magic(file)](file)
    except (ValueError, KeyError):
        return _untyped(tensor)
    return Array(str(dtype), shape, NUMPY, tensor)


def _untyped(tensor: bytes) -> Array:
    return Array("", (), "bytes", tensor)


def _plain(value: Any) -> Any:
    """Convert a value to a type that a record accepts.

    Flower checks types only where it sends them.
    """
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, int | float | str | bytes) else str(value)
