"""What a lab's file may not hold, as the user states it."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from protocols.errors import InputError
from protocols.settings import Count, Hertz, Number, Seconds, Settings, Volts
from protocols.units import parse_quantity

_STARTS_AS_NUMBER = re.compile(r"\s*[+\-\u2212]?\.?\d")


def _gain(value: Any) -> Any:
    """Accept a transimpedance, or the sensitivity that an amplifier's dial shows."""
    if isinstance(value, str):
        is_sensitivity = value.replace(" ", "").endswith("/V")
        number = parse_quantity(value, "A/V" if is_sensitivity else "V/A")
        value = 1 / number if is_sensitivity and number else number
    if value == 0 or isinstance(value, bool):
        raise ValueError('should not be zero; write it like "1e9 V/A" or "1 nA/V"')
    return value


def _level_or_column(unit: str) -> BeforeValidator:
    def read(value: Any) -> Any:
        if isinstance(value, str) and _STARTS_AS_NUMBER.match(value):
            # Zero volts is the same in every unit.
            return 0.0 if unit == "V" and value.strip() == "0" else parse_quantity(value, unit)
        if not isinstance(value, str | None) and not math.isfinite(_as_float(value)):
            raise InputError(f'{value!r} is not a quantity; write it like "1 {unit}"')
        return value.strip() if isinstance(value, str) else value

    return BeforeValidator(read)


def _as_float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return re.split("[,;]", value)
    return value.tolist() if hasattr(value, "tolist") else value


def _six(value: Any) -> Any:
    levels = _listed(value)
    if levels == 0:
        levels = [0]
    if isinstance(levels, list | tuple) and len(levels) == 1:
        if not re.fullmatch(r"\s*0(\.0*)?\s*([munµ]?V)?\s*", str(levels[0])):
            raise ValueError('give six, like "10 mV,0,0,-5 mV,0,0", or "0" for all grounded')
        return (0.0,) * 6
    return levels


def _name(value: Any) -> Any:
    return value if value is None else str(value).strip()


Name = Annotated[str | None, BeforeValidator(_name)]
Control = Annotated[float | str | None, _level_or_column("V")]
Controls = Annotated[tuple[Control, ...], Field(min_length=6, max_length=6), BeforeValidator(_six)]


class ImportOptions(Settings):
    """The options of an import, or one row of a manifest. None means "not stated".

    A column is given by its name, with a unit if the file has none: "dac_ch1 (mV)".
    """

    protocol: Literal["dc", "sine", "control_sweep", "paired_pulse", "waveform"] | None = None
    columns: Annotated[tuple[str, ...], BeforeValidator(_listed)] | None = None
    """New headings for all columns, for a file that has none."""
    time: Name = None
    drive: Name = None
    """The column of the input voltage, or the file that holds it."""
    output: Name = None
    error: Name = None
    gain: Annotated[float, BeforeValidator(_gain)] | None = None
    """Recorded volts for each ampere into U7; negative if the amplifier inverts."""
    divider: Annotated[Number, Field(gt=0)] | None = None
    """The recorded drive over the drive at the chip."""
    controls: Controls = (None,) * 6
    temperature: Annotated[float | str | None, _level_or_column("K")] = None
    sample_interval: Seconds | None = None
    frequency: Hertz | None = None
    amplitude: Annotated[Volts, Field(gt=0)] | None = None
    """With `frequency`, the sine at the chip for a file that has no drive channel."""
    harmonics: Annotated[Count, Field(le=100)] | None = None
    blanking: Seconds | None = None


def import_options(options: dict[str, Any]) -> ImportOptions:
    """Return the validated options, without those that are None."""
    try:
        return ImportOptions(**{key: value for key, value in options.items() if value is not None})
    except InputError as error:
        raise InputError(str(error).replace("ImportOptions: ", "Import option ")) from None
