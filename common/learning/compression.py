"""Encode a model change as bytes. The size depends only on the model and the settings."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from common.arrays import Weights
from common.errors import UpdateError
from common.settings import Compression

BLOCK = 256
"""Quantised values share one float32 scale per block."""
_LEVELS = {"int8": 127, "int4": 7}
_FLOAT16_MAX = float(np.finfo(np.float16).max)


@dataclass(frozen=True)
class Codec:
    """This encodes and decodes a vector of parameters followed by buffers.

    Buffers always travel as float32: they are few, and noise can make a variance negative.
    """

    settings: Compression
    parameters: int
    buffers: int
    precision: ClassVar[type] = np.float32
    """This is the dtype of the changes that the codec takes and returns."""

    def for_downlink(self) -> "Codec":
        """Return the codec for the ES's broadcast, which uses `compression.downlink`."""
        return replace(self, settings=replace(self.settings, method=self.settings.downlink))

    @property
    def size(self) -> int:
        return self.parameters + self.buffers

    @property
    def _blocks(self) -> int:
        return math.ceil(self.parameters / BLOCK)

    @property
    def _kept(self) -> int:
        return math.ceil(self.parameters * self.settings.topk_fraction)

    @property
    def encoded_bytes(self) -> int:
        body = {
            "none": 4 * self.parameters,
            "fp16": 2 * self.parameters,
            "int8": 4 * self._blocks + self.parameters,
            "int4": 4 * self._blocks + math.ceil(self.parameters / 2),
            "topk": 8 * self._kept,
        }
        return body[self.settings.method] + 4 * self.buffers

    def encode(self, change: Weights, rng: np.random.Generator) -> bytes:
        """Encode a change in exactly `encoded_bytes` bytes. `rng` drives stochastic rounding."""
        method, values = self.settings.method, change[: self.parameters]
        if method == "none":
            return change.astype("<f4", copy=False).tobytes()
        if method == "fp16":
            body = values.clip(-_FLOAT16_MAX, _FLOAT16_MAX).astype("<f2").tobytes()
        elif method == "topk":
            kept = np.sort(np.argpartition(np.abs(values), -self._kept)[-self._kept :])
            body = kept.astype("<u4").tobytes() + values[kept].astype("<f4").tobytes()
        else:
            body = self._quantise(values, rng)
        return body + change[self.parameters :].astype("<f4").tobytes()

    def decode(self, payload: bytes) -> Weights:
        """Decode a change. Raise UpdateError unless it is a finite change of this model."""
        if len(payload) != self.encoded_bytes:
            raise UpdateError(f"the update has {len(payload)} bytes, not {self.encoded_bytes}")
        method, change = self.settings.method, np.zeros(self.size, np.float32)
        with np.errstate(all="ignore"):  # whatever is not finite is refused below
            if method == "topk":
                kept = np.frombuffer(payload, "<u4", self._kept).astype(np.intp)
                if kept[-1] >= self.parameters or (np.diff(kept) <= 0).any():
                    raise UpdateError("the update's indices are out of range or out of order")
                change[kept] = np.frombuffer(payload, "<f4", self._kept, 4 * self._kept)
            elif method in _LEVELS:
                change[: self.parameters] = self._dequantise(payload)
            else:
                kind = "<f2" if method == "fp16" else "<f4"
                change[: self.parameters] = np.frombuffer(payload, kind, self.parameters)
        change[self.parameters :] = np.frombuffer(payload[len(payload) - 4 * self.buffers :], "<f4")
        if not np.isfinite(change).all():
            raise UpdateError("the update holds NaN or infinity")
        return change

    def _quantise(self, values: Weights, rng: np.random.Generator) -> bytes:
        """Round up or down at random, so that the expected value is the input."""
        levels = _LEVELS[self.settings.method]
        blocks = np.pad(values, (0, -len(values) % BLOCK)).reshape(-1, BLOCK)
        step = np.abs(blocks).max(axis=1, keepdims=True) / np.float32(levels)
        scaled = blocks / np.where(step > 0, step, 1) + rng.random(blocks.shape)
        codes = (np.floor(scaled).clip(-levels, levels) + levels).astype(np.uint8).ravel()
        if self.settings.method == "int4":
            codes = (codes[0::2] << 4 | codes[1::2])[: math.ceil(len(values) / 2)]
        return step.astype("<f4").tobytes() + codes[: len(values)].tobytes()

    def _dequantise(self, payload: bytes) -> Weights:
        step = np.frombuffer(payload, "<f4", self._blocks)
        codes = np.frombuffer(payload, np.uint8, offset=4 * self._blocks)
        if self.settings.method == "int4":
            codes = np.stack([codes >> 4, codes & 15], axis=1).ravel()
        signed = codes[: self.parameters].astype(np.float32) - _LEVELS[self.settings.method]
        return (signed * step.repeat(BLOCK)[: self.parameters]).astype(np.float32, copy=False)
