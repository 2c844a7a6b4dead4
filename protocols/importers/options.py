"""What a lab's file may not hold, as the user states it."""

import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from protocols.electrodes import PAPER_CONTROLS, valid_name
from protocols.errors import InputError
from protocols.settings import Count, Farads, Hertz, Number, Seconds, Settings, Volts, quantity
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


def _read_level(unit: str, value: Any) -> float | str | None:
    """Return a quantity in SI units, or the name of a column."""
    if isinstance(value, str) and _STARTS_AS_NUMBER.match(value):
        # Zero volts is the same in every unit.
        return 0.0 if unit == "V" and value.strip() == "0" else parse_quantity(value, unit)
    if isinstance(value, str | None):
        return value and value.strip()
    if not math.isfinite(_as_float(value)):
        raise InputError(f'{value!r} is not a quantity; write it like "1 {unit}"')
    return float(value)


def _as_float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return re.split("[,;]", value)
    return value.tolist() if hasattr(value, "tolist") else value


def _controls(value: Any) -> Any:
    """Accept six entries for U1 to U6, "0", or entries by name such as "BG=0.2 V,top=Vt"."""
    levels = _listed(value)
    if isinstance(levels, list | tuple) and any("=" in str(entry) for entry in levels):
        pairs = [str(entry).partition("=") for entry in levels if str(entry).strip()]
        if not all(name.strip() and level.strip() for name, _, level in pairs):
            raise ValueError('name every entry or none, like "BG=0.2 V,top=-5 mV"')
        levels = {name.strip(): level for name, _, level in pairs}
        if len(levels) < len(pairs):
            raise ValueError("an electrode is named twice")
    if isinstance(levels, Mapping):
        return {valid_name(name): _read_level("V", level) for name, level in levels.items()}
    levels = levels if isinstance(levels, list | tuple) else [levels]
    if len(levels) == 1 and re.fullmatch(r"\s*0(\.0*)?\s*([munµ]?V)?\s*", str(levels[0])):
        return (0.0,) * len(PAPER_CONTROLS)
    if len(levels) != len(PAPER_CONTROLS):
        raise ValueError(
            'give six for U1 to U6, like "10 mV,0,0,-5 mV,0,0"; or name them, like "BG=0.2 V"; '
            'or "0" for all grounded'
        )
    return tuple(_read_level("V", level) for level in levels)


def _name(value: Any) -> Any:
    return value if value is None else str(value).strip()


def _names(value: Any) -> Any:
    return [name for name in map(_name, _listed(value)) if name]


def electrode_and_column(text: str | None) -> tuple[str | None, str | None]:
    """Split an option such as "S=CH1"; without the sign, all of it is the column."""
    name, sign, column = (text or "").partition("=")
    is_split = sign and re.fullmatch(r"[\w +-]+", name)
    return (name.strip(), column.strip()) if is_split else (None, text)


Name = Annotated[str | None, BeforeValidator(_name)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
Control = float | str | None
"""A voltage in V, or the name of its column."""
Protocol = Literal[
    "dc", "sweep", "survey", "sine", "control_sweep", "paired_pulse", "waveform", "noise"
]
STATIC_PROTOCOLS = ("dc", "sweep", "survey")


class ImportOptions(Settings):
    """The options of an import, or one row of a manifest. None means "not stated".

    A column is given by its name, with a unit if the file has none: "dac_ch1 (mV)".
    """

    protocol: Protocol | None = None
    format: Name = None
    part: Name = None
    """The sheet, run or variable, in a file that holds several."""
    columns: Annotated[tuple[str, ...], BeforeValidator(_listed)] | None = None
    """New headings for all columns, for a file that has none."""
    ignore: Names = ()
    """Columns that are to have no role."""
    time: Name = None
    drive: Name = None
    """The column of the input voltage or the file that holds it, perhaps after "NAME="."""
    output: Name = None
    """Likewise the column of what is read."""
    read: Literal["current", "voltage"] | None = None
    error: Name = None
    gain: Annotated[float, BeforeValidator(_gain)] | None = None
    """Recorded volts for each ampere into the output; negative if the amplifier inverts."""
    divider: Annotated[Number, Field(gt=0)] | None = None
    """The recorded drive over the drive at the chip."""
    controls: Annotated[tuple[Control, ...] | dict[str, Control], BeforeValidator(_controls)] = (
        None,
    ) * len(PAPER_CONTROLS)
    floating: Names = ()
    temperature: Annotated[float | str | None, BeforeValidator(partial(_read_level, "K"))] = None
    sample_interval: Seconds | None = None
    frequency: Hertz | None = None
    amplitude: Annotated[Volts, Field(gt=0)] | None = None
    """With `frequency`, the sine at the chip for a file that has no drive channel."""
    harmonics: Annotated[Count, Field(le=100)] | None = None
    blanking: Seconds | None = None
    bandwidth: Hertz | None = None
    """Where the amplifier's gain has fallen by 3 dB."""
    bandwidth_error: Annotated[float, Field(ge=0), quantity("Hz")] | None = None
    stray_capacitance: Farads | None = None
    """From the input line to the output line."""
    stray_capacitance_error: Farads | None = None
    mains: Hertz | None = None
    """None looks for pick-up at both 50 Hz and 60 Hz."""

    @property
    def is_static(self) -> bool:
        """Whether the rows are said to be static points."""
        return self.protocol in STATIC_PROTOCOLS

    @property
    def has_controls_by_name(self) -> bool:
        """Whether controls were given by name, so that all others were at 0 V."""
        return isinstance(self.controls, dict)

    @property
    def are_all_grounded(self) -> bool:
        """Whether the controls were given as "0"."""
        return self.controls == (0.0,) * len(PAPER_CONTROLS)

    @property
    def named_controls(self) -> dict[str, float | str]:
        """The voltage or the column of each control that is stated."""
        given = self.controls
        pairs = (
            given.items() if isinstance(given, dict) else zip(PAPER_CONTROLS, given, strict=True)
        )
        return {name: level for name, level in pairs if level is not None}

    @property
    def signal_chain(self) -> dict[str, float]:
        """What is stated about the set-up, under the keys that a record has for it."""
        keys = ("bandwidth", "bandwidth_error", "stray_capacitance", "stray_capacitance_error")
        return {key: value for key in keys if (value := getattr(self, key)) is not None}


def import_options(options: Mapping[str, object]) -> ImportOptions:
    """Return the validated options, without those that are None. `input` stands for `drive`."""
    given = {key: value for key, value in options.items() if value is not None}
    if "input" in given and "drive" not in given:
        given["drive"] = given.pop("input")
    try:
        return ImportOptions().replace(**given)
    except InputError as error:
        raise InputError(str(error).replace("ImportOptions: ", "Import option ")) from None
