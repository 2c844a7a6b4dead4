"""The `controls` key of an experiment: voltages by electrode, or a list of six for U1 to U6."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator, TypeAdapter, ValidationInfo

from protocols.electrodes import PAPER_CONTROLS, ElectrodeName
from protocols.settings import Voltage, as_sequence
from protocols.units import Thresholds

Level = float | Thresholds
NO_CONTROLS = (0.0,) * len(PAPER_CONTROLS)


@cache
def _form(named: bool) -> TypeAdapter[Any]:
    if named:
        return TypeAdapter(dict[ElectrodeName, Voltage])
    size = Field(min_length=len(PAPER_CONTROLS), max_length=len(PAPER_CONTROLS))
    return TypeAdapter(Annotated[tuple[Voltage, ...], size])


def _read(value: Any, info: ValidationInfo) -> Any:
    # A union of the two forms would report each fault twice.
    named = isinstance(value, Mapping) and not value.keys() >= {"start", "stop"}
    return _form(named).validate_python(
        value if named else as_sequence(value), context=info.context
    )


def _write(value: Any) -> Any:
    return _form(isinstance(value, Mapping)).dump_python(value)


Controls = Annotated[
    dict[str, Level] | tuple[Level, ...], PlainValidator(_read), PlainSerializer(_write)
]
"""A list is only for the paper's names: on other chips its order would be too easy to mistake."""


def by_name(controls: Controls) -> dict[str, Level]:
    """Return the voltages that `controls` names; a zero in a list names nothing."""
    if isinstance(controls, Mapping):
        return dict(controls)
    pairs = zip(PAPER_CONTROLS, controls, strict=True)
    return {name: level for name, level in pairs if level not in (0.0, Thresholds(0.0))}
