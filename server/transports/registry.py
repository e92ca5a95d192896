"""Keep the register of which SuperNode is which machine."""

import time
from collections.abc import Callable, Iterator
from logging import WARNING

from flwr.app import Message, MessageType
from flwr.common import log
from flwr.serverapp import Grid

from common.data.on_nodes.membership import place_of, with_member
from common.data.recordings.names import is_machine_name
from common.errors import RunError, StallError, UpdateError
from common.protocol.credentials import identity
from common.protocol.flower_records import to_content
from common.protocol.messages import Presence, unpack
from common.state.manifest import Manifest, manifest_to_json
from server.transports.transport import T, parts_of, push, within

POLL_S = 0.1
_NO_ANSWER = "the SuperLink did not answer within runtime.reply_timeout_s"
_RECALL_S = 2.0
_REFUSED_RECALL_S = 30.0  # each call has the node read its data again


class NodeRegistry:
    """This finds the nodes by a roll call, and keeps their answers by place on the floor."""

    def __init__(self, manifest: Manifest, grid: Grid) -> None:
        self.manifest, self.settings, self._grid = manifest, manifest.settings, grid
        self.flower_id: dict[int, int] = {}
        self.presence: dict[int, Presence] = {}
        self.refused: set[int] = set()
        """These are the places whose node has answered that it cannot take part."""
        self.complaint = ""
        self._calls: dict[str, int] = {}
        self._next_call_s: dict[int, float] = {}

    def ask(self, call: Callable[[], T]) -> T:
        """Call the SuperLink, and raise StallError if it does not answer in time."""
        try:
            return within(self.settings.runtime.reply_timeout_s, call)
        except TimeoutError:
            raise StallError(_NO_ANSWER) from None

    def gather(self, count: int) -> list[Presence]:
        """Wait for `count` nodes, and for any that was called, to describe their data."""
        found: dict[int, Presence] = {}
        deadline_s = time.monotonic() + self.settings.runtime.start_timeout_s

        def poll() -> None:
            found.update(self._answers())
            self._call(set(found))

        while time.monotonic() < deadline_s and (len(found) < count or self._calls):
            time.sleep(POLL_S)
            self.ask(poll)
        if not found:
            raise self.silence()
        return sorted(found.values(), key=lambda presence: presence.node)

    def update(self) -> None:
        """Read the answers so far, and call every SuperNode that is still a stranger."""
        if len(self.flower_id) == self.settings.network.nodes:
            return
        for flower_id, presence in self._answers():
            try:
                self._enrol(flower_id, presence)
            except UpdateError as error:
                self._complain(flower_id, error)
        self._call(set(self.flower_id.values()))

    def silence(self) -> RunError:
        return RunError(f"no node answered within runtime.start_timeout_s. {self.complaint}")

    def _answers(self) -> Iterator[tuple[int, Presence]]:
        for answer in self._grid.pull_messages(list(self._calls)) if self._calls else ():
            if flower_id := self._calls.pop(answer.metadata.reply_to_message_id, None):
                try:
                    presence = unpack(Presence, parts_of(answer))
                    if presence.profile and not is_machine_name(presence.profile.member.name):
                        raise UpdateError("its name cannot be a machine's")
                except UpdateError as error:
                    self._complain(flower_id, error)
                else:
                    yield flower_id, presence

    def _call(self, known: set[int]) -> None:
        now_s, ttl_s = time.monotonic(), self.settings.runtime.reply_timeout_s
        for flower_id in set(self._grid.get_node_ids()) - known - set(self._calls.values()):
            if now_s >= self._next_call_s.get(flower_id, 0):
                content = to_content([manifest_to_json(self.manifest).encode()])
                call = Message(content, flower_id, MessageType.QUERY, ttl=ttl_s)
                self._calls[push(self._grid, [call])[0]] = flower_id
                self._next_call_s[flower_id] = now_s + _RECALL_S

    def _complain(self, flower_id: int, why: object) -> None:
        self.complaint = f"SuperNode {flower_id} said: {why}"
        log(WARNING, self.complaint)

    def _enrol(self, flower_id: int, presence: Presence) -> None:
        """Give a node its place. One with its own data stands where its name does."""
        place, member = presence.node, None
        if self.settings.data.on_nodes:
            self._next_call_s[flower_id] = time.monotonic() + _REFUSED_RECALL_S
            if not presence.profile:
                raise UpdateError(f"{identity(presence.node)} was started without --data")
            member = presence.profile.member
            place = place_of(member.name, self.manifest)
        if place in self.flower_id or place >= self.settings.network.nodes:
            who = member.name if member else f"node {place}"
            raise UpdateError(f"{who} is taken, or is not on this floor")
        if member:
            self.manifest = with_member(self.manifest, member)
            if member.problem:
                self.refused.add(place)
                raise UpdateError(f"{member.name} sits out: {member.problem}")
        self.refused.discard(place)
        self._next_call_s.pop(flower_id, None)
        self.flower_id[place], self.presence[place] = flower_id, presence
