"""A reply's arrays as the one vector of changes that relays add up and encode."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict

from common.arrays import Vector
from common.learning.compression import Codec
from common.settings import Compression

Key = tuple[str, str]
"""A record's name, and an array's in it."""
NUMPY = "numpy.ndarray"
"""The `stype` of an array that holds the bytes of a .npy file."""
_STATISTICS = ("running_mean", "running_var", "moving_mean", "moving_variance")


def arrays_of(content: RecordDict) -> dict[Key, Array]:
    records = content.array_records.items()
    return {(name, key): array for name, record in records for key, array in record.items()}


def size_bytes(array: Array) -> int:
    """Without the header that Flower puts before the values."""
    if array.stype != NUMPY or not _kind(array):
        return len(array.data)
    return math.prod(array.shape) * np.dtype(array.dtype).itemsize


def float_count(content: RecordDict) -> int:
    return sum(math.prod(a.shape) for a in arrays_of(content).values() if _kind(a) == "f")


def _kind(array: Array) -> str:
    """NumPy's letter for a kind of number, or none."""
    numeric = array.dtype.startswith(("float", "complex", "int", "uint", "bool"))
    return np.dtype(array.dtype).kind if numeric and array.stype == NUMPY else ""


def _flat(array: Array) -> Vector:
    return array.numpy().astype(complex if _kind(array) == "c" else float).ravel().view(float)


class Sent:
    """The arrays that a node was sent, from which its changes are measured."""

    def __init__(self, content: RecordDict) -> None:
        self.content, self._arrays = content, arrays_of(content)
        self._values: dict[Key, Vector | None] = {}

    def like(self, key: Key, array: Array) -> Vector | None:
        """The finite array of this name and shape. The reply's record may have another name."""
        for found in (key, *(other for other in self._arrays if other[1] == key[1])):
            sent = self._arrays.get(found)
            if sent is None or tuple(sent.shape) != tuple(array.shape) or not _kind(sent):
                continue
            if found not in self._values:
                values = _flat(sent)
                self._values[found] = values if np.isfinite(values).all() else None
            is_alike = (_kind(sent) == "c") == (_kind(array) == "c")
            return self._values[found] if is_alike else None
        return None


@dataclass(frozen=True)
class ExactBuffers(Codec):
    """Compresses the parameters. The buffers arrive as they left, whatever their values."""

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
    """Where a reply's arrays lie in the vector: the compressed ones, and then the exact ones.

    Without `averaged`, the exact ones stay out of it, and so may be anything.
    """

    def __init__(
        self, reply: RecordDict, sent: Sent, compression: Compression, averaged: bool
    ) -> None:
        arrays = arrays_of(reply)
        floats = [k for k, a in arrays.items() if _kind(a) == "f" and compression.method != "none"]
        floats = [key for key in floats if not key[1].endswith(_STATISTICS)]
        lossy = [key for key in floats if sent.like(key, arrays[key]) is not None]
        self.unmatched = [key[1] for key in floats if key not in lossy]
        exact = {key: array for key, array in arrays.items() if key not in lossy}
        self.keys = lossy + [key for key in exact if averaged and _kind(exact[key])]
        self._sent, self._arrays = sent, arrays
        sizes = [
            math.prod(arrays[k].shape) * (2 if _kind(arrays[k]) == "c" else 1) for k in self.keys
        ]
        self._ends = np.cumsum([0, *sizes])
        self.codec = ExactBuffers(compression, sum(sizes[: len(lossy)]), sum(sizes[len(lossy) :]))
        self.bits = 8 * (self.codec.lossy.encoded_bytes + sum(map(size_bytes, exact.values())))

    @cached_property
    def _start(self) -> Vector:
        start = np.zeros(self.codec.size)
        for key, at in zip(self.keys, self._ends, strict=False):
            if (values := self._sent.like(key, self._arrays[key])) is not None:
                start[at : at + len(values)] = values
        return start

    def change(self, reply: RecordDict) -> Vector:
        arrays = arrays_of(reply)
        return np.concatenate([np.zeros(0), *(_flat(arrays[k]) for k in self.keys)]) - self._start

    def records(self, change: Vector, reply: RecordDict) -> Mapping[str, ArrayRecord]:
        """The reply's ArrayRecords, changed by this much instead. A mean of integers is float64."""
        values = dict(zip(self.keys, np.split(self._start + change, self._ends[1:]), strict=False))
        records = {name: ArrayRecord() for name in reply.array_records}
        for key, array in arrays_of(reply).items():
            if key in values:
                kind = _kind(array)
                new = values[key].view(complex) if kind == "c" else values[key]
                dtype = array.dtype if kind in "fc" else float
                array = Array(new.reshape(array.shape).astype(dtype))
            records[key[0]][key[1]] = array
        return records


def outline(reply: RecordDict) -> dict[str, object]:
    """What replies must have in common to be averaged. What is no number cannot differ at all."""
    found: dict[str, object] = {
        f"the array {name}/{key}": (tuple(a.shape), _kind(a) == "c") if _kind(a) else a.data
        for (name, key), a in arrays_of(reply).items()
    }
    for name, record in reply.metric_records.items():
        found |= {f"the metric {name}/{key}": np.shape(value) for key, value in record.items()}
    return found
