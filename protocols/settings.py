"""The base of every validated description (twin, rig, experiment) and its field types.

A quantity field takes text with a unit. Python callers and run records may also give a float in
SI units; users' files may not, since a forgotten "m" there is a factor of 1000 on a chip.
"""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from protocols.errors import InputError, did_you_mean
from protocols.ranges import expand_range
from protocols.units import Thresholds, parse_quantity, parse_voltage

T = TypeVar("T")


class Settings(BaseModel):
    """A frozen description that refuses unknown keys and reports faults as `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_explain(error, type(self).__name__)) from None

    # Without this mark pydantic would call __init__ for nested models and lose the file context.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def from_file_values(cls, values: Mapping[str, Any], path: Path) -> Self:
        """Validate the values read from a user's file, naming that file in any error."""
        try:
            return cls.model_validate(values, context={"path": path})
        except ValidationError as error:
            raise InputError(_explain(error, str(path))) from None

    @classmethod
    def restate(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return stored values with the keys added since at their defaults, if they are valid."""
        try:
            return cls(**stored).model_dump(mode="json")
        except InputError:
            return dict(stored)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**given, **changes})

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping) or cls.model_config["extra"] != "forbid":
            return values
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in values:
            if key not in known and key not in cls.model_fields:
                hint = did_you_mean(key, known)
                raise ValueError(f"unknown key {key!r}; {hint}known keys: {', '.join(known)}")
        return values


def source_file(info: ValidationInfo) -> Path | None:
    """Return the user's file being validated, so that paths in it can be taken relative to it."""
    return info.context.get("path") if info.context else None


def _explain(error: ValidationError, source: str) -> str:
    lines, faults = [], error.errors()
    parents = {fault["loc"][:end] for fault in faults for end in range(len(fault["loc"]))}
    for fault in faults[:5]:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
        message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if fault["type"] == "missing":
            message = "is missing; add this key"
        elif fault["type"] == "too_short" and fault["loc"] in parents:
            continue  # Only an echo of an entry that failed.
        elif fault["type"] in ("too_short", "too_long"):
            message = message.replace("Tuple should", "should").replace(" after validation", "")
        elif fault["type"] != "value_error":
            message += f", not {repr(fault['input'])[:60]}"
        lines.append(": ".join(filter(None, (source, key.lstrip("."), message))))
    return "\n".join(lines) or f"{source}: {faults[0]['msg']}"


def _read_quantity(unit: str, value: Any, info: ValidationInfo) -> float:
    if isinstance(value, str):
        return parse_quantity(value, unit)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f'{value!r} is not a finite quantity; write it like "1 {unit}"')
    if source_file(info):
        raise ValueError(f'{value!r} has no unit; write it in quotes, like "{value} {unit}"')
    return float(value)


def _read_voltage(value: Any, info: ValidationInfo) -> float | Thresholds:
    if isinstance(value, Thresholds):
        return value
    return parse_voltage(value) if isinstance(value, str) else _read_quantity("V", value, info)


def _write_voltage(value: float | Thresholds) -> float | str:
    return str(value) if isinstance(value, Thresholds) else value


def _read_number(value: Any) -> Any:
    # Pydantic would take true for 1, and "9" for 9.
    if isinstance(value, bool | str):
        raise ValueError(f"should be a plain number without quotes or unit, not {value!r}")
    return value


def as_sequence(value: Any) -> Any:
    """Take one value, an array or a range such as {start, stop, points} for a list."""
    if isinstance(value, Mapping):
        return expand_range(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    return value if isinstance(value, list | tuple | range) else (value,)


def quantity(unit: str) -> BeforeValidator:
    """Return the annotation that makes a float field a quantity in `unit`."""
    return BeforeValidator(partial(_read_quantity, unit))


Number = Annotated[float, BeforeValidator(_read_number)]
Integer = Annotated[int, BeforeValidator(_read_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_read_number)]
Seed = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_read_number)]
Volts = Annotated[float, quantity("V")]
Amperes = Annotated[float, quantity("A")]
Seconds = Annotated[float, Field(gt=0), quantity("s")]
Hertz = Annotated[float, Field(gt=0), quantity("Hz")]
Kelvin = Annotated[float, Field(ge=0), quantity("K")]
Farads = Annotated[float, Field(ge=0), quantity("F")]
Ohms = Annotated[float, Field(gt=0), quantity("Ohm")]
Metres = Annotated[float, Field(gt=0), quantity("m")]
Voltage = Annotated[
    float | Thresholds, PlainValidator(_read_voltage), PlainSerializer(_write_voltage)
]
"""Volts, or thresholds of the device; `Capabilities.volts` turns either into volts."""

OneOrMany = Annotated[tuple[T, ...], Field(min_length=1), BeforeValidator(as_sequence)]
