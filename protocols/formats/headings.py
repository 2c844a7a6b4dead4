"""Read column headings: the name, the unit however it is spelled, and the way to SI."""

import re
import unicodedata
from typing import NamedTuple

from protocols.arrays import Floats
from protocols.errors import InputError

TIME_NAMES = ("time", "t", "times", "elapsed time", "elapsed", "timestamp", "zeit", "tijd")
FILE_NAMES = frozenset(("file", "filename", "path"))

_BASES = {
    "V": "v volt volts",
    "A": "a amp amps ampere amperes",
    "s": "s sec secs second seconds",
    "K": "k kelvin kelvins",
    "F": "f farad",
    "Hz": "hz hertz",
    "Ohm": "ohm ohms ω",
    "S": "siemens",
}
_POWERS = {"": 0, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "k": 3, "g": 9}
_WORD_POWERS = {"femto": -15, "pico": -12, "nano": -9, "micro": -6, "milli": -3, "kilo": 3}
_NO_UNIT = ("", "-", "--", "1", "none", "n/a")
_BRACKETED = re.compile(r"(.*?)[\s_/]*[(\[{<]\s*([^()\[\]{}<>]*?)\s*[)\]}>]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[\s_]+)([^\s_/,]+)", re.IGNORECASE)
_SCALED = re.compile(r"[x×*]?(?:1(?:\.0*)?[eE]|10\^)(?P<power>[+-]?\d{1,2})\*?(?P<unit>\D+)")
_ELECTRICAL = re.compile(
    r"(?<![a-z])[fpnuμmk]?(v|a|volts?|amps?)[ _]?(rms|pp|pk|peak|ac|dc)?(?![a-z.])", re.IGNORECASE
)
# Without brackets a lone letter is a unit only if it suits the name: "Channel A" has none.
_SUITS = {
    "V": r"u|v|bias|drive|input|control|ch\d|amplitude|output",
    "A": r"d?i(\b|[_\d]|err|out)|current|output|err|sigma",
    "s": r"t\b|time|elapsed|wait|width|sample.interval",
    "K": r"t\b|temp",
}


class Heading(NamedTuple):
    """A column's name, and its unit as written; "" if it has none."""

    name: str
    unit: str = ""


class Conversion(NamedTuple):
    """The way from a written unit to the SI `unit`: times `factor` and 10^`power`, plus `shift`."""

    unit: str
    power: int = 0
    factor: float = 1.0
    shift: float = 0.0

    def apply(self, values: Floats) -> Floats:
        """Return the values in SI units."""
        if self == Conversion(self.unit):
            return values
        # Powers of ten above one are exact in binary, so dividing rounds only once.
        scaled = values / 10.0**-self.power if self.power < 0 else values * 10.0**self.power
        return scaled * self.factor + self.shift


# The ordinal sign that some keyboards offer for the degree sign is folded to "o".
_CELSIUS = ("°c", "oc", "degc", "deg.c", "degreec", "degreesc", "celsius", "degreescelsius")
_OTHER_UNITS = {
    **dict.fromkeys(("min", "minute", "minutes"), Conversion("s", factor=60.0)),
    **dict.fromkeys(("h", "hour", "hours"), Conversion("s", factor=3600.0)),
    **dict.fromkeys(_CELSIUS, Conversion("K", shift=273.15)),
    **dict.fromkeys(("°f", "degf", "fahrenheit"), Conversion("K", 0, 5 / 9, 459.67 * 5 / 9)),
    **dict.fromkeys(("day", "days"), Conversion("s", factor=86400.0)),
    "aF": Conversion("F", -18),
}


def normalise_heading(name: str) -> str:
    """Return a name without letter case, spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def is_time_name(name: str) -> bool:
    """Return whether a column of this name, if it is in seconds, is the time axis."""
    return normalise_heading(name) in map(normalise_heading, TIME_NAMES)


def conversion(unit: str, name: str = "") -> Conversion | None:
    """Return the way to SI, or None for a unit that is unknown or that letter case leaves open.

    No nanoparticle network sees megavolts or peta-amperes, so "MV" and "PA" are mV and pA.
    Both "mHz" and "MHz" occur, so those count only when they are spelled properly.
    """
    written = unicodedata.normalize("NFKC", unit).replace(" ", "")
    folded = written.casefold()
    if other := _OTHER_UNITS.get(written) or _OTHER_UNITS.get(folded):
        return other
    if written == "Pa":
        return None
    if folded == "c" and re.match(_SUITS["K"], name, re.IGNORECASE):
        return _OTHER_UNITS["celsius"]
    if (scaled := _SCALED.fullmatch(written)) and (rest := conversion(scaled["unit"], name)):
        return None if rest.shift else rest._replace(power=rest.power + int(scaled["power"]))
    # Keithley's instruments write "Volt DC" and "Amp DC".
    if folded.endswith("dc") and (rest := conversion(written[:-2], name)):
        return rest
    for base, spellings in _BASES.items():
        for spelling in spellings.split():
            prefix = folded.removesuffix(spelling)
            power = (_POWERS | _WORD_POWERS).get(prefix)
            if prefix == folded or power is None:
                continue
            if prefix == "m" and base in ("Hz", "Ohm"):
                proper = written[1:] in ("Hz", "Ohm", "Ω") or written == "Mohm"
                return Conversion(base, 6 if written[0] == "M" else -3) if proper else None
            return Conversion(_second_or_siemens(written, name) if spelling == "s" else base, power)
    return None


def _second_or_siemens(written: str, name: str) -> str:
    if re.match(_SUITS["s"], name, re.IGNORECASE):
        return "s"
    return "S" if written.endswith("S") or normalise_heading(name) in ("g", "conductance") else "s"


def bare_unit(cell: str) -> str:
    """Return a cell from a row of units without its brackets; "" for a placeholder."""
    match = _BRACKETED.fullmatch(cell)
    unit = match[2] if match and not match[1] else cell
    return "" if unit.casefold() in _NO_UNIT else unit


def split_heading(cell: str) -> Heading:
    """Split a heading such as "I (pA)", "I [pA]", "I / pA", "I in pA" or "I_pA"."""
    text = " ".join(unicodedata.normalize("NFKC", cell).split())
    # Rohde & Schwarz give their time axis no name.
    if text == "in s":
        return Heading("time", "s")
    if (match := _BRACKETED.fullmatch(text)) and match[1]:
        inner = _BRACKETED.fullmatch(match[1])
        # In "Current (A) [filt]" the last bracket holds a remark, and the one before it the unit.
        if inner and inner[1] and conversion(inner[2], inner[1]) and not conversion(match[2]):
            return Heading(f"{inner[1]} {text[match.end(1) :].strip()}", inner[2])
        return Heading(match[1], bare_unit(match[2]))
    if (match := _SUFFIXED.fullmatch(text)) and (known := conversion(match[2], match[1])):
        suits = re.match(_SUITS.get(known.unit, "$"), match[1], re.IGNORECASE)
        if suits or f" in {match[2]}" in text or (len(match[2]) > 1 and known.factor == 1):
            return Heading(match[1], match[2])
    return Heading(text)


def heading_with(name: str, unit: str) -> Heading:
    """Return the heading of a name that may carry a unit, and of a unit that is stated apart.

    Raises
    ------
    InputError
        If the two units differ.
    """
    own, stated = split_heading(name), bare_unit(unit)
    first, second = conversion(own.unit, own.name), conversion(stated, own.name)
    if first and second and first != second:
        raise InputError(
            f"column {own.name!r} is said to be in both {own.unit!r} and {stated!r}. Keep one."
        )
    return own if first or not stated or own.unit == stated else Heading(name, stated)


def is_electrical(unit: str) -> bool:
    """Return whether a unit that has no conversion, such as "mVpp", speaks of volts or amperes."""
    return _ELECTRICAL.search(unicodedata.normalize("NFKC", unit)) is not None
