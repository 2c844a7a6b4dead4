"""Read and print quantities such as "39 mV". Inside the program, floats are SI."""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from protocols.errors import InputError

_PREFIXES = dict(zip("afpnum kMGT", range(-18, 13, 3), strict=True))
_PREFIX_NAMES = "atto femto pico nano micro milli - kilo mega giga tera"

# Pint's full registry loads slowly and accepts slips such as "5 a" (years) or "1 ft".
_DEFINITIONS = """
second = [time] = s = sec
meter = [length] = m = metre
volt = [voltage] = V = Volt
ampere = [current] = A = amp = Amp = Ampere
kelvin = [temperature] = K = Kelvin
hertz = 1 / second = Hz = Hertz
ohm = volt / ampere = Ohm
siemens = ampere / volt = S
coulomb = ampere * second = C
farad = coulomb / volt = F
minute = 60 * second = min
hour = 3600 * second = h
"""
_SPELLINGS = str.maketrans({"\u00b5": "u", "\u03bc": "u", "\u03a9": "Ohm", "\u2126": "Ohm"})
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.ASCII | re.DOTALL)
_UNIT = re.compile(r"[A-Za-z]{1,12}(?: ?/ ?[A-Za-z]{1,12})?(?: ?/ ?sqrt\(Hz\))?")
_EXAMPLES = {
    "V": "39 mV",
    "A": "2 pA",
    "s": "100 ns",
    "Hz": "26 MHz",
    "K": "4.2 K",
    "F": "2.5 aF",
    "Ohm": "25 MOhm",
    "m": "10 nm",
}
_TIME_UNITS = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))


@dataclass(frozen=True)
class Thresholds:
    """A voltage in units of a device's Coulomb threshold."""

    count: float

    def __str__(self) -> str:
        return f"{self.count!r} thresholds"


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(None)
    for name, (symbol, power) in zip(_PREFIX_NAMES.split(), _PREFIXES.items(), strict=True):
        if power:
            registry.define(f"{name}- = 1e{power} = {symbol}-")
    for line in _DEFINITIONS.strip().splitlines():
        registry.define(line)
    return registry


@cache
def unit_factor(unit: str, target: str) -> float:
    """Return the factor that turns values in `unit` into values in `target`.

    Raises
    ------
    InputError
        If the unit is unknown or measures something else.
    """
    if unit == target:
        return 1.0
    import pint

    spelled = unit.translate(_SPELLINGS).strip()
    unknown = InputError(f"{unit!r} is not a known unit (letter case matters: mV, MHz, MOhm)")
    if not _UNIT.fullmatch(spelled):
        raise unknown
    source, goal = (text.replace("sqrt(Hz)", "Hz**0.5") for text in (spelled, target))
    try:
        # Rounding keeps "1000 mV" equal to "1 V", which matters at a limit.
        return float(f"{_registry().Quantity(1.0, source).to(goal).magnitude:.15g}")
    except pint.DimensionalityError:
        raise InputError(f"{unit!r} cannot be converted to {target}") from None
    except (pint.PintError, ValueError):
        raise unknown from None


def split_quantity(text: str, unit: str = "V") -> tuple[float, str]:
    """Return the number and the unit in a text; `unit` picks the example in an error."""
    remedy = f'write a number and a unit, such as "{_EXAMPLES.get(unit, f"1 {unit}")}"'
    if "," in text:
        raise InputError(f"{text!r} has a comma; use a decimal point and no thousands separator")
    match = _QUANTITY.fullmatch(" ".join(text.replace("\u2212", "-").split()))
    if match is None or not math.isfinite(float(match[1])):
        raise InputError(f"{text!r} is not a finite quantity; {remedy}")
    if not match[2]:
        raise InputError(f"{text!r} has no unit; {remedy}")
    return float(match[1]), match[2]


def parse_quantity(text: str, unit: str) -> float:
    """Return the value of a text such as "25 MOhm", in `unit`."""
    number, written_unit = split_quantity(text, unit)
    try:
        factor = unit_factor(written_unit, unit)
    except InputError as error:
        example = _EXAMPLES.get(unit, f"1 {unit}")
        raise InputError(f'in {text!r}, {error}; write it like "{example}"') from None
    value = number if factor == 1.0 else float(f"{number * factor:.15g}")
    if not math.isfinite(value):
        raise InputError(f"{text!r} is too large; write a smaller number")
    return value


def parse_voltage(text: str) -> float | Thresholds:
    """Return a voltage in V, or in thresholds for a text such as "2 thresholds"."""
    number, written_unit = split_quantity(text, "V")
    if written_unit.lower() in ("threshold", "thresholds"):
        return Thresholds(number)
    return parse_quantity(text, "V")


def si_prefix(value: float) -> tuple[float, str]:
    """Return the scale and ASCII prefix that bring a value between 1 and 1000."""
    if value == 0 or not math.isfinite(value):
        return 1.0, ""
    power = min(max(3 * math.floor(math.log10(abs(value)) / 3 + 1e-9), -18), 12)
    symbol = next(symbol for symbol, known in _PREFIXES.items() if known == power)
    return 10.0**power, symbol.strip()


def format_duration(seconds: float) -> str:
    """Return a rough time, such as "40 s", "12 min" or "3.5 h"."""
    unit, size = next(pair for pair in _TIME_UNITS if seconds >= 2 * pair[1] or pair[1] == 1)
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def format_quantity(value: float | None, unit: str = "", error: float | None = None) -> str:
    """Return ASCII text such as "3.880 +/- 0.031 pA"; None and NaN read "undefined"."""
    if value is None or math.isnan(value):
        return "undefined"
    has_error = error is not None and math.isfinite(error) and error > 0
    prefixed = unit in (*_EXAMPLES, "S", "C", "eV", "V/s", "V/A", "A/V", "A/sqrt(Hz)")
    size = max(abs(value), error if error is not None and has_error else 0.0)
    scale, prefix = si_prefix(size) if prefixed else (1.0, "")
    if error is None or not has_error:
        number = f"{value / scale:.4g}"
    elif 1e-4 <= size / scale < 1e6:
        decimals = min(max(1 - math.floor(math.log10(error / scale)), 0), 8)
        number = f"{value / scale:.{decimals}f} +/- {error / scale:.{decimals}f}"
    else:
        number = f"{value / scale:.3e} +/- {error / scale:.1e}"
    return f"{number} {prefix}{unit}".rstrip()
