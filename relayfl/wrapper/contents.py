"""Read the arrays, the numbers and the size of the Flower records that an app sends either way."""

import math
from collections.abc import Hashable
from typing import Any, TypeGuard

import numpy as np
from flwr.app import Array, RecordDict

from relayfl.wrapper.mods import WORK_KEYS

Key = tuple[str, str]
"""A key is a record's name, and the name of an entry in it."""
NUMPY = "numpy.ndarray"
"""This is the `stype` of an array that holds the bytes of a .npy file."""
SAMPLES_KEY = "num-examples"
_NUMBERS_IN_HEADER = 8
"""This many single numbers travel free, as the round, weight and loss of `relayfl run` do."""


def arrays_of(content: RecordDict) -> dict[Key, Array]:
    records = content.array_records.items()
    return {(name, key): array for name, record in records for key, array in record.items()}


def values_of(content: RecordDict) -> dict[Key, Any]:
    """Return every entry that is not an array."""
    records: list[Any] = [*content.metric_records.items(), *content.config_records.items()]
    return {(name, key): value for name, record in records for key, value in record.items()}


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def metric(content: RecordDict, *keys: str) -> float | None:
    """Return the first of these keys' values that the content has as a single number."""
    values = values_of(content).items()
    found = (value for key in keys for (_, name), value in values if name == key)
    return next((value for value in found if is_number(value)), None)


def kind_of(array: Array) -> str:
    """Return NumPy's letter for the array's kind of number, or '' if it holds no numbers."""
    numeric = array.dtype.startswith(("float", "complex", "int", "uint", "bool"))
    return np.dtype(array.dtype).kind if numeric and array.stype == NUMPY else ""


def float_count(content: RecordDict) -> int:
    return sum(math.prod(a.shape) for a in arrays_of(content).values() if kind_of(a) == "f")


def array_bytes(array: Array) -> int:
    """Return an array's size without the header that Flower puts before the values."""
    if not kind_of(array):
        return len(array.data)
    return math.prod(array.shape) * np.dtype(array.dtype).itemsize


def charged_values(content: RecordDict) -> dict[Key, Any]:
    """Return the values that take airtime besides the arrays.

    Names are agreed beforehand, and take none.
    """
    values = {k: v for k, v in values_of(content).items() if k[1] not in WORK_KEYS.values()}
    single = [key for key, value in values.items() if isinstance(value, int | float)]
    if len(single) > _NUMBERS_IN_HEADER:
        return values
    return {key: value for key, value in values.items() if key not in single}


def value_bytes(value: Any) -> int:
    if isinstance(value, list):
        return sum(map(value_bytes, value))
    if isinstance(value, str):
        return len(value.encode(errors="replace"))
    if isinstance(value, bytes):
        return len(value)
    return 1 if isinstance(value, bool) else 8


def parts_of(content: RecordDict) -> dict[Hashable, int]:
    """Return the bytes of each entry, under a key that equal entries of other contents share."""
    parts: dict[Hashable, int] = {}
    for key, array in arrays_of(content).items():
        parts[key, array.data] = array_bytes(array)
    for key, value in charged_values(content).items():
        parts[key, tuple(value) if isinstance(value, list) else value] = value_bytes(value)
    return parts


def size_bytes(content: RecordDict) -> int:
    arrays, values = arrays_of(content).values(), charged_values(content).values()
    return sum(map(array_bytes, arrays)) + sum(map(value_bytes, values))
