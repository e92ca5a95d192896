"""Flatten a reply's arrays into the one vector that relays add up and encode."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flwr.app import Array, RecordDict

from common.arrays import Vector
from common.learning.compression import Codec
from common.settings import Compression
from relayfl.wrapper.contents import Key, array_bytes, arrays_of, kind_of

_STATISTICS = ("running_mean", "running_var", "moving_mean", "moving_variance")


def _flat(array: Array) -> Vector:
    return array.numpy().astype(complex if kind_of(array) == "c" else float).ravel().view(float)


class Sent:
    """These are the arrays that a node was sent, from which its changes are measured."""

    def __init__(self, content: RecordDict) -> None:
        self._arrays = arrays_of(content)
        self._values: dict[Key, Vector | None] = {}

    def like(self, key: Key, array: Array) -> Vector | None:
        """Return the finite sent array of this name and shape.

        The reply's record may have another name.
        """
        for found in (key, *(other for other in self._arrays if other[1] == key[1])):
            sent = self._arrays.get(found)
            if sent is None or tuple(sent.shape) != tuple(array.shape) or not kind_of(sent):
                continue
            if found not in self._values:
                values = _flat(sent)
                self._values[found] = values if np.isfinite(values).all() else None
            is_alike = (kind_of(sent) == "c") == (kind_of(array) == "c")
            return self._values[found] if is_alike else None
        return None


def sent_to_each(contents: Mapping[int, RecordDict]) -> dict[int, Sent]:
    """Return what each node was sent. Nodes that got the same arrays share one `Sent`."""
    distinct: dict[object, Sent] = {}
    found = {}
    for node, content in contents.items():
        arrays = tuple((key, array.data) for key, array in arrays_of(content).items())
        found[node] = distinct.setdefault(arrays, Sent(content))
    return found


@dataclass(frozen=True)
class ExactBuffers(Codec):
    """This codec compresses the parameters.

    The buffers arrive as they left, whatever their values.
    """

    precision = np.float64

    @cached_property
    def lossy(self) -> Codec:
        return Codec(self.settings, self.parameters, 0)

    def encode(self, change: Any, rng: np.random.Generator) -> bytes:
        head, tail = np.split(change, [self.parameters])
        return (self.lossy.encode(head.astype("f4"), rng) if len(head) else b"") + tail.tobytes()

    def decode(self, payload: bytes) -> Any:
        split = len(payload) - 8 * self.buffers
        tail = np.frombuffer(payload, float, offset=split)
        return np.concatenate([self.lossy.decode(payload[:split]), tail]) if split else tail


class Layout:
    """This places a reply's arrays in the vector: the compressed ones, and then the exact ones.

    Without `averaged`, the exact ones stay out of it, and so may be anything.
    """

    def __init__(
        self, reply: RecordDict, sent: Sent, compression: Compression, averaged: bool
    ) -> None:
        self._arrays = arrays = arrays_of(reply)
        wanted = []
        if compression.method != "none":
            kept = _statistics(arrays, sent)
            wanted = [k for k, a in arrays.items() if kind_of(a) in ("f", "") and k not in kept]
        lossy = [k for k in wanted if kind_of(arrays[k]) and sent.like(k, arrays[k]) is not None]
        self.unmatched = [key[1] for key in wanted if key not in lossy]
        exact = {key: array for key, array in arrays.items() if key not in lossy}
        self.keys = lossy + [key for key in exact if averaged and kind_of(exact[key])]
        sizes = [
            math.prod(arrays[k].shape) * (2 if kind_of(arrays[k]) == "c" else 1) for k in self.keys
        ]
        ends = np.cumsum([0, *sizes])
        self._spans = {key: slice(*ends[at : at + 2]) for at, key in enumerate(self.keys)}
        self.codec = ExactBuffers(compression, sum(sizes[: len(lossy)]), sum(sizes[len(lossy) :]))
        self.bits = 8 * (self.codec.lossy.encoded_bytes + sum(map(array_bytes, exact.values())))
        self._origins: dict[object, Vector] = {}

    def vector(self, reply: RecordDict) -> Vector:
        arrays = arrays_of(reply)
        return np.concatenate([np.zeros(0), *(_flat(arrays[key]) for key in self.keys)])

    def models_in(self, vector: Vector, sent: Sent) -> tuple[Key, ...]:
        """Return the arrays that are models, which are those nearer to what was sent than to zero.

        The others are steps or gradients. Measured from the model, they would drown in its noise.
        """
        found = []
        for key, span in self._spans.items():
            if (start := sent.like(key, self._arrays[key])) is not None:
                with np.errstate(all="ignore"):
                    is_step = vector[span] @ start < start @ start / 2
                if not is_step:
                    found.append(key)
        return tuple(found)

    def origin(self, sent: Sent, models: tuple[Key, ...]) -> Vector:
        """Return what a change is measured from: what was sent for `models`, and otherwise zero."""
        if (sent, models) not in self._origins:
            origin = self._origins[sent, models] = np.zeros(self.codec.size)
            for key in models:
                if (start := sent.like(key, self._arrays[key])) is not None:
                    origin[self._spans[key]] = start
        return self._origins[sent, models]

    def arrays(self, vector: Vector) -> dict[Key, Array]:
        """Return the arrays that the vector holds, at their own types.

        A mean of integers is float64.
        """
        found = {}
        for key, span in self._spans.items():
            array, kind = self._arrays[key], kind_of(self._arrays[key])
            values = vector[span].view(complex) if kind == "c" else vector[span]
            dtype = array.dtype if kind in "fc" else float
            found[key] = Array(values.reshape(array.shape).astype(dtype))
        return found


def _statistics(arrays: Mapping[Key, Array], sent: Sent) -> set[Key]:
    """Find BatchNorm's means and variances, which stay exact since noise can make a variance
    negative.

    A list has no names. There, a variance is a positive vector after three of its length.
    """
    found, keys = {key for key in arrays if key[1].endswith(_STATISTICS)}, list(arrays)
    for at, key in enumerate(keys[3:], 3):
        shapes = {tuple(arrays[each].shape) for each in keys[at - 3 : at + 1]}
        if key[1].isdecimal() and len(shapes) == 1 and len(arrays[key].shape) == 1:
            start = sent.like(key, arrays[key])
            if start is not None and (start > 0).all():
                found |= {keys[at - 1], key}
    return found


def outline(reply: RecordDict) -> dict[str, object]:
    """Return what replies must have in common to be averaged.

    Whatever is not a number must be equal.
    """
    found: dict[str, object] = {
        f"the array {name}/{key}": (tuple(a.shape), kind_of(a) == "c") if kind_of(a) else a.data
        for (name, key), a in arrays_of(reply).items()
    }
    for name, record in reply.metric_records.items():
        found |= {f"the metric {name}/{key}": np.shape(value) for key, value in record.items()}
    return found
