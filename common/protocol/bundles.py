"""Pack many nodes' instructions, or their replies, into one simulated message."""

import json
from collections.abc import Iterator, Mapping, Sequence

from common.protocol.messages import Parts, TrainInstruction, unpack

MOST_BYTES = 16_000_000
"""A bundle is closed once it has this many bytes, so it exceeds them by one node's at most."""

ReplyOrFailure = Parts | str
"""This is a packed `Reply`, or the reason why there is none."""


def size_of(parts: Parts) -> int:
    return sum(map(len, parts))


def pack_instructions(shared: TrainInstruction, instructions: Sequence[Parts]) -> Parts:
    """Pack a bundle.

    The settings and the model are the same for all its nodes, and are sent once. So each
    of `instructions` is packed without them.
    """
    return _joined([[shared.settings_json.encode(), shared.weights], *instructions])


def unpack_instructions(parts: Parts) -> Iterator[TrainInstruction]:
    """Unpack a bundle. Each instruction is parsed only when its turn comes."""
    (settings, weights), *instructions = _split(parts)
    settings_json = settings.decode()
    return (
        unpack(TrainInstruction, instruction, settings_json=settings_json, weights=weights)
        for instruction in instructions
    )


def pack_answers(answers: Mapping[int, ReplyOrFailure]) -> Parts:
    failures = {node: why for node, why in answers.items() if isinstance(why, str)}
    replies = {node: reply for node, reply in answers.items() if not isinstance(reply, str)}
    about = json.dumps([list(replies), list(failures.items())]).encode()
    return _joined([[about], *replies.values()])


def unpack_answers(parts: Parts) -> dict[int, ReplyOrFailure]:
    (about,), *replies = _split(parts)
    nodes, failures = json.loads(about)
    return dict(failures) | dict(zip(nodes, replies, strict=True))


def _joined(members: Sequence[Parts]) -> Parts:
    """Join messages as one index of headers, followed by the blobs that are not empty.

    Flower has a cost for each part.
    """
    index = [[header.decode(), *map(bool, blobs)] for header, *blobs in members]
    return [json.dumps(index).encode(), *(blob for each in members for blob in each[1:] if blob)]


def _split(parts: Parts) -> list[Parts]:
    blobs = iter(parts[1:])
    return [
        [header.encode(), *(next(blobs) if is_full else b"" for is_full in flags)]
        for header, *flags in json.loads(parts[0])
    ]
