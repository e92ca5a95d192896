"""Define the types and ranges that settings are made of."""

from collections.abc import Mapping
from dataclasses import field
from typing import Annotated, Literal, TypeVar, dataclass_transform

from pydantic import BeforeValidator, ConfigDict, Field
from pydantic.dataclasses import dataclass

T = TypeVar("T")


def _no_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    return value


def _unset(value: object) -> object:
    return None if value in ("none", "None", "all") else value


def _several(value: object) -> object:
    if value is None:
        return ()
    return value if isinstance(value, list | tuple) else (value,)


Several = BeforeValidator(_several)
Number = BeforeValidator(_no_bool)
Maybe = Annotated[T | None, BeforeValidator(_unset)]
Count = Annotated[int, Number, Field(ge=1, le=10**12)]
Whole = Annotated[int, Number, Field(ge=0, lt=2**63)]
Positive = Annotated[float, Number, Field(gt=0, le=1e30)]
NonNegative = Annotated[float, Number, Field(ge=0, le=1e30)]
Share = Annotated[float, Number, Field(gt=0, le=1)]
BelowOne = Annotated[float, Number, Field(ge=0, lt=1)]
Decibel = Annotated[float, Number, Field(ge=-250, le=100)]
Spread = Annotated[float, Number, Field(ge=0, le=60)]
Exponent = Annotated[float, Number, Field(ge=0, le=4)]
Deadline = Positive | Literal["auto"]
_STRICT = ConfigDict(
    extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def checked(kind: type[T]) -> type[T]:
    """Make a frozen dataclass that refuses unknown keys, and values of the wrong type or range."""
    return dataclass(kind, frozen=True, config=_STRICT)  # type: ignore[return-value]


def watts(dbm: float) -> float:
    """Convert a power from dBm to watts."""
    return 10 ** (dbm / 10 - 3)


def refuse(conflicts: Mapping[str, object]) -> None:
    """Raise the first message whose condition holds."""
    for message, found in conflicts.items():
        if found:
            raise ValueError(message)
