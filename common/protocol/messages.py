"""Define the messages between the ES and the nodes.

On any transport a message is a list of byte strings: a JSON header, then raw blobs.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, field
from functools import cache
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from common.errors import UpdateError
from common.protocol.profile import Profile
from common.settings import Settings
from common.settings.quantities import checked
from common.state.manifest import Manifest, manifest_from_json

Parts = list[bytes]
Node = Annotated[int, Field(ge=0, lt=2**31)]


@checked
class Update:
    """This is the encoded, weighted mean of the model changes of `members`."""

    sender: Node
    members: tuple[Node, ...]
    weight: float
    payload: bytes = field(default=b"", repr=False)


@checked
class Hop:
    """This says where one node sends in one round, and what the emulated world does to
    its packet.
    """

    round: int
    node: Node
    parent: int
    aggregate: bool = field(default=True, kw_only=True)
    late: bool = field(default=False, kw_only=True)
    """This is true if training ends after the node's slot."""
    lost: bool = field(default=False, kw_only=True)
    """This is true if the node transmits, and nobody can decode its packet."""


@checked
class TrainInstruction(Hop):
    """This holds all that one node needs for its part in one round."""

    run_id: Annotated[str, Field(pattern=r"^[0-9a-f]{1,32}$")]
    attempt: int
    """This changes when a round is replayed, so that relays can tell new updates from old ones."""
    name: str
    children: dict[Node, int]
    """These are the children whose packets will arrive, with their sample counts."""
    settings_json: str = field(repr=False)
    """This is the run's manifest as JSON."""
    parent_address: str = ""
    """The node's relay listens at this address, on the testbed."""
    weights: bytes = field(default=b"", repr=False)
    memory: bytes = field(default=b"", repr=False)
    updates: tuple[Update, ...] = ()
    """These are the updates that the children sent, in simulation."""
    below: dict[Node, dict[Node, int]] = field(default_factory=dict)
    """This maps each child that relays to the nodes that it may also speak for, with
    their samples.
    """
    height: Node = 1
    """This is the largest number of hops from any node up to this one."""
    scoring: bool = False
    """Do not train: score the model, and reply with the sums in place of a change."""
    keys: dict[Node, Node] = field(default_factory=dict)
    """This gives the number in a node's certificate, where that is not its place on the floor."""
    change_to: str | None = None
    """This is set if `weights` is an encoded change. It is the digest of the model that results."""

    @property
    def manifest(self) -> Manifest:
        return manifest_from_json(self.settings_json)

    @property
    def settings(self) -> Settings:
        return self.manifest.settings

    def key_of(self, node: int) -> int:
        return self.keys.get(node, node)

    def group_of(self, child: int) -> dict[int, int]:
        return {child: self.children[child]} | self.below.get(child, {})

    @property
    def gather_timeout_s(self) -> float:
        """Return how long to wait for the children.

        Timeouts nest, so a relay outwaits those below it.
        """
        return self.settings.runtime.child_timeout_s * max(self.height, 1)


@checked
class Reply:
    packets: Annotated[int, Field(ge=0, lt=2**31)]
    """This counts the packets that the node put on the air."""
    loss: float
    """This is the node's mean training loss."""
    heard: tuple[Node, ...] = ()
    """These are the children whose updates the node accepted."""
    trouble: Annotated[str, Field(max_length=2000)] = ""
    memory: bytes = field(default=b"", repr=False)
    updates: tuple[Update, ...] = ()
    lacks_model: bool | None = None
    """This is true if the node did nothing, because it lacks the model that the change
    applies to.
    """


@checked
class Presence:
    """This is a device's answer to the roll call."""

    node: Node
    relay_address: Annotated[str, Field(pattern=r"^(\[[0-9a-fA-F:]+\]|[\w.-]+):\d+$")]
    profile: Profile | None = None
    """Only a node with its own data sends this. `node` is then only the number of its keys."""


_BLOBS: dict[type, tuple[str, ...]] = {TrainInstruction: ("weights", "memory"), Reply: ("memory",)}
_adapter = cache(TypeAdapter)


def pack(message: TrainInstruction | Reply | Presence, **changes: object) -> Parts:
    fields: dict[str, Any] = vars(message) | changes
    header = {key: value for key, value in fields.items() if value is not None}
    blobs = [header.pop(name) for name in _BLOBS.get(type(message), ())]
    if "updates" in header:
        header["updates"] = [dict(vars(update)) for update in header["updates"]]
        blobs += [update.pop("payload") for update in header["updates"]]
    return [json.dumps(header, default=asdict).encode(), *blobs]


def unpack(kind: type, parts: Sequence[bytes], **changes: object) -> Any:
    """Unpack a message. Raise UpdateError unless `parts` are a well-formed message of this kind."""
    try:
        header, names = json.loads(parts[0]), _BLOBS.get(kind, ())
        places = [(header, name) for name in names]
        places += [(update, "payload") for update in header.get("updates", ())]
        for (holder, name), blob in zip(places, parts[1:], strict=True):
            holder[name] = blob
        return _adapter(kind).validate_python(header | changes)
    except ValidationError as error:
        first = error.errors()[0]
        raise UpdateError(f"malformed {kind.__name__}: {first['loc']}: {first['msg']}") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise UpdateError(f"malformed {kind.__name__}: {error}") from None


def weights_digest(weights: bytes) -> str:
    return hashlib.sha256(weights).hexdigest()


def check_group(updates: Sequence[Update], group: Mapping[int, int], settings: Settings) -> None:
    """Raise UpdateError unless one node's updates speak only for its group, with their weights.

    `group` has the sample count of each planned member. No member may count twice.
    """
    unclaimed, stragglers = dict(group), settings.stragglers
    for update in updates:
        members = set(update.members)
        if not members or len(members) < len(update.members) or not members <= unclaimed.keys():
            raise UpdateError(f"the update speaks for {update.members[:20]}, which was not planned")
        least = sum(unclaimed.pop(member) for member in members)
        # A member may add one deferred update, at a discount.
        most = least * (1 + stragglers.discount) if stragglers.late == "defer" else least
        if not least <= update.weight <= most * (1 + 1e-12):
            raise UpdateError(f"the update claims weight {update.weight:g} for {least} samples")
