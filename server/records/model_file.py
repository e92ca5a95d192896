"""Read a run's model.pt without unpickling it, since a run folder may come from anyone.

The file is a zip of raw tensors and a pickle that lists them. The pickle is only disassembled:
nothing that it names is imported or called.
"""

import pickletools
import zipfile
from pathlib import Path
from typing import Any

import torch

from common.errors import InputError

_STORAGES = {
    f"torch {kind}Storage": getattr(torch, name)
    for kind, name in {
        "Float": "float32", "Double": "float64", "Half": "float16", "BFloat16": "bfloat16",
        "Long": "int64", "Int": "int32", "Short": "int16", "Char": "int8", "Byte": "uint8",
        "Bool": "bool", "ComplexFloat": "complex64", "ComplexDouble": "complex128",
        "QInt8": "int8", "QUInt8": "uint8", "QInt32": "int32",
    }.items()
}  # fmt: skip
_DTYPES = {
    f"torch {n}": value for n, value in vars(torch).items() if isinstance(value, torch.dtype)
}
_VALUES = "BINUNICODE BININT BININT1 BININT2 LONG1 BINFLOAT GLOBAL NEWFALSE NEWTRUE EMPTY_DICT"
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "REDUCE": 2, "SETITEM": 2}
_UNNEEDED = ("PROTO", "BINPERSID", "STOP")


def read_state_dict(path: Path) -> dict[str, torch.Tensor]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
                raise ValueError("it is compressed")
            (index,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
            folder = index.removesuffix(".pkl")
            calls = _listed(archive.read(index))
            return {name: _tensor(archive, folder, call) for name, call in calls}
    except Exception as error:  # a malformed file can trip up any step
        raise InputError(f"{path} is not the state dict that a run writes: {error}") from None


def _tensor(archive: zipfile.ZipFile, folder: str, call: Any) -> torch.Tensor:
    function, (storage, offset, shape, stride, *rest) = call
    dtype = _STORAGES.get(storage[1]) or _DTYPES[rest[2]]
    raw = bytearray(archive.read(f"{folder}/{storage[2]}"))
    values = torch.frombuffer(raw, dtype=dtype) if raw else torch.empty(0, dtype=dtype)
    values = values.as_strided(shape, stride, offset)
    if not function.endswith("_rebuild_qtensor"):
        return values
    _scheme, scale, zero_point, *axis = rest[0]
    if not axis:
        return torch._make_per_tensor_quantized_tensor(values, scale, zero_point)
    scales, zero_points = (_tensor(archive, folder, each) for each in (scale, zero_point))
    return torch._make_per_channel_quantized_tensor(values, scales, zero_points, *axis)


def _listed(index: bytes) -> list[tuple[str, Any]]:
    """Return the items of a pickled dict, without running it.

    A call comes back as (the function's name, its arguments).
    """
    stack: list[Any] = []
    marks, memo, items = [], {}, list[tuple[str, Any]]()
    for operation, argument, _ in pickletools.genops(index):
        name = operation.name
        if name in _VALUES.split():
            stack.append(argument)
        elif name == "MARK":
            marks.append(len(stack))
        elif name.endswith("BINPUT"):
            memo[argument] = stack[-1]
        elif name.endswith("BINGET"):
            stack.append(memo[argument])
        elif name in (*_TUPLES, "TUPLE", "SETITEMS"):
            start = len(stack) - _TUPLES[name] if name in _TUPLES else marks.pop()
            taken, stack[start:] = tuple(stack[start:]), []
            if name.startswith("SETITEM"):
                items += zip(taken[::2], taken[1::2], strict=True)
            else:
                stack.append(taken)
        elif name not in _UNNEEDED:
            raise ValueError(f"it holds more than tensors ({name})")
    if stack != [None]:
        raise ValueError("it holds no dict")
    return items
