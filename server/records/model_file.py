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
    }.items()
}  # fmt: skip
_DTYPES = {
    f"torch {n}": value for n, value in vars(torch).items() if isinstance(value, torch.dtype)
}
_VALUES = ("BINUNICODE", "BININT", "BININT1", "BININT2", "LONG1", "GLOBAL", "NEWFALSE", "NEWTRUE")
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "REDUCE": 2, "SETITEM": 2}
_UNNEEDED = ("PROTO", "BINPERSID", "STOP")


def read_state_dict(path: Path) -> dict[str, torch.Tensor]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
                raise ValueError("it is compressed")
            (index,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
            state = {}
            for name, (_, (storage, offset, shape, stride, *rest)) in _listed(archive.read(index)):
                dtype = _STORAGES.get(storage[1]) or _DTYPES[rest[2]]
                raw = bytearray(archive.read(f"{index.removesuffix('.pkl')}/{storage[2]}"))
                values = torch.frombuffer(raw, dtype=dtype) if raw else torch.empty(0, dtype=dtype)
                state[name] = values.as_strided(shape, stride, offset)
            return state
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not the state dict that a run writes: {error}") from None


def _listed(index: bytes) -> list[tuple[str, Any]]:
    """The items of a pickled dict. A call comes back as (the function's name, its arguments)."""
    stack: list[Any] = []
    marks, memo, items = [], {}, list[tuple[str, Any]]()
    for operation, argument, _ in pickletools.genops(index):
        name = operation.name
        if name in _VALUES or name == "EMPTY_DICT":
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
