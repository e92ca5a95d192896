"""Find the nodes of a Grid, and count what a strategy sends through it by itself."""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from flwr.app import ConfigRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from relayfl.wrapper.apis.hooks import Hooks
from relayfl.wrapper.mods import ROLL_CALL
from relayfl.wrapper.places import NO_REPLY, NodeId
from server.transports.transport import error_text


class GridDirectory:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def registered(self, chosen: Collection[NodeId]) -> dict[NodeId, str | None]:
        """Return every node's name, if any, in the order of registration. Ties go by id."""
        known = {node.node_id: node for node in getattr(self._grid, "get_nodes", tuple)()}
        ids = sorted({*(known or self._grid.get_node_ids()), *chosen})
        ids.sort(key=lambda i: (i not in known, known[i].registered_at if i in known else ""))
        return {id_: known[id_].name if id_ in known else None for id_ in ids}

    def call(
        self, ids: Collection[NodeId], timeout_s: float
    ) -> tuple[dict[NodeId, Mapping[str, Any]], str]:
        """Send the roll call as a train message, since Flower gives mods only the kinds that the
        app handles.
        """
        content, excuse = RecordDict({ROLL_CALL: ConfigRecord()}), NO_REPLY
        calls = [Message(content, int(id_), MessageType.TRAIN) for id_ in ids]
        answers: dict[NodeId, Mapping[str, Any]] = {}
        for reply in self._grid.send_and_receive(calls, timeout=timeout_s) if calls else ():
            if reply.has_error():
                excuse = error_text(reply)
            elif (said := reply.content.config_records.get(ROLL_CALL)) is None:
                excuse = "the ClientApp took it for training"
            else:
                answers[reply.metadata.src_node_id] = said
        return answers, excuse


class GridWatch:
    """This counts all traffic except the roll call, and what a configure step has announced."""

    def __init__(self, count: Callable[[RecordDict, bool], None]) -> None:
        self._add, self._inside = count, threading.local()
        self.grid: Grid | None = None
        self._hooks: Hooks | None = None
        self._announced: dict[str, set[tuple[int, str, bool]]] = {}

    def announce(self, step: str, messages: Iterable[Message]) -> None:
        """These and their replies are the step's, in place of those that it announced before."""
        self._announced[step] = {
            (message.metadata.dst_node_id, message.metadata.message_type, is_reply)
            for message in messages
            for is_reply in (False, True)
        }

    @contextmanager
    def watching(self, grid: Grid | None = None) -> Iterator[None]:
        """This grid, or else the last one."""
        if grid is not None and grid is not self.grid:
            self.grid, self._hooks = grid, self._hooks_for(grid)
        if self._hooks is None:
            yield
            return
        with self._hooks.switched(True):
            yield

    def _hooks_for(self, grid: Grid) -> Hooks:
        directions = {  # whether it sends, and whether it receives
            "push_messages": (True, False),
            "pull_messages": (False, True),
            "send_and_receive": (True, True),
        }
        names = [name for name in directions if hasattr(grid, name)]
        return Hooks(grid, **{n: self._counting(getattr(grid, n), *directions[n]) for n in names})

    def _counting(
        self, call: Callable[..., Any], sends: bool, receives: bool
    ) -> Callable[..., Any]:
        def counting(*arguments: Any, **options: Any) -> Any:
            if getattr(self._inside, "grid", False):  # one method of the grid calls another
                return call(*arguments, **options)
            if sends:
                messages = list(arguments[0] if arguments else options.pop("messages"))
                arguments = (messages, *arguments[1:])
                self._count(messages, is_reply=False)
            self._inside.grid = True
            try:
                outcome = list(call(*arguments, **options))
            finally:
                self._inside.grid = False
            if receives:
                self._count(outcome, is_reply=True)
            return outcome

        return counting

    def _count(self, messages: Iterable[Message], is_reply: bool) -> None:
        for message in messages:
            if message.has_error() or ROLL_CALL in message.content:
                continue
            node = message.metadata.src_node_id if is_reply else message.metadata.dst_node_id
            entry = node, message.metadata.message_type, is_reply
            if announced := next((s for s in self._announced.values() if entry in s), None):
                announced.remove(entry)
            else:
                self._add(message.content, is_reply)
