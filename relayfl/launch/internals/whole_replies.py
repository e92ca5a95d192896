"""Keep a reply from the ServerApp until all of it has been uploaded."""

import threading
import time
from typing import Any

from flwr.proto.message_pb2 import Message, ObjectTree
from flwr.proto.runtime_pb2 import PullAppMessagesRequest, PullAppMessagesResponse
from flwr.proto.task_pb2 import Task
from flwr.server.superlink.linkstate import LinkState
from flwr.supercore.inflatable.inflatable_object import iterate_object_tree
from flwr.superlink.servicer.runtime import runtime_handlers


class WholeReplies:
    """These are the SuperLink's handlers for a ServerApp's calls, with `pull_messages` changed.

    Flower hands over a reply as soon as it is announced. The ServerApp then waits for its parts,
    for three minutes if the sender has died, and meanwhile the other replies expire.
    """

    def __init__(self) -> None:
        self._held: dict[str, tuple[Message, ObjectTree]] = {}
        self._lock = threading.Lock()

    def __getattr__(self, name: str) -> Any:
        return getattr(runtime_handlers, name)

    def pull_messages(
        self, request: PullAppMessagesRequest, state: LinkState, task: Task
    ) -> PullAppMessagesResponse:
        store, whole = state.object_store, PullAppMessagesResponse()
        with self._lock:
            for key, (reply, tree) in list(self._held.items()):
                if time.time() > reply.metadata.created_at + reply.metadata.ttl:
                    del self._held[key]
                    store.delete(tree.object_id)
            asked = set(request.message_ids)
            unseen = PullAppMessagesRequest(message_ids=asked - self._held.keys())
            new = runtime_handlers.pull_messages(unseen, state, task)
            for reply, tree in zip(new.messages_list, new.message_object_trees, strict=True):
                self._held[reply.metadata.reply_to_message_id] = reply, tree
            for key in asked & self._held.keys():
                reply, tree = self._held[key]
                if all(store.get(part.object_id) for part in iterate_object_tree(tree)):
                    del self._held[key]
                    whole.messages_list.append(reply)
                    whole.message_object_trees.append(tree)
        return whole
