"""The syntax of SCPI: messages, headers, and parameters."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

INFINITY = 9.9e37
"""How SCPI writes infinity and overload."""

Argument = str | bytes
"""The text of a parameter, or the data of a binary block."""

_ERROR_TEXTS = {
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -131: "Invalid suffix",
    -161: "Invalid block data",
    -200: "Execution error",
    -211: "Trigger ignored",
    -214: "Trigger deadlock",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -310: "System error",
    -350: "Queue overflow",
    785: "Specified arb waveform does not exist",
    786: "Specified arb waveform already exists",
    803: "Not permitted with OUTPUT off",
    824: "Cannot exceed compliance range",
}
_LONGEST_LABEL = 64
_MULTIPLIERS = {"": 1.0, "G": 1e9, "MA": 1e6, "K": 1e3, "M": 1e-3, "U": 1e-6, "N": 1e-9, "P": 1e-12}
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)", re.ASCII)
_SPECIAL = re.compile(rb"""[;,\n]|"[^"\n]*"|'[^'\n]*'|#[1-9]""")


class ScpiError(Exception):
    """An entry for an instrument's error queue."""

    def __init__(self, code: int) -> None:
        self.code = code
        self.text = _ERROR_TEXTS[code]
        super().__init__(code, self.text)


def _marks(data: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Yield each separator and binary block outside quotes, with where it starts and ends."""
    position = 0
    while found := _SPECIAL.search(data, position):
        mark, position = found[0], found.end()
        if mark.startswith(b"#"):
            digits = data[position : position + int(mark[1:])]
            if digits.isdigit():
                start = position + int(mark[1:])
                position = start + int(digits)
                yield b"#", start, position
        elif len(mark) == 1:
            yield mark, found.start(), position


def message_end(data: bytes) -> int | None:
    """Return the index of the line feed that ends the first message, once it has arrived."""
    if b"\n" not in data:
        return None
    return next((start for mark, start, _ in _marks(data) if mark == b"\n"), None)


def split_message(message: bytes) -> Iterator[tuple[str, list[Argument]]]:
    """Yield the header, in upper case, and the parameters of each command in a message."""
    fields: list[str] = []
    blocks: list[Argument] = []
    begin = 0
    for mark, start, end in _marks(message + b"\n"):
        if mark == b"#":
            blocks.append(message[start:end])
            fields.append(message[begin : message.rindex(b"#", 0, start)].decode("latin-1"))
        else:
            fields.append(message[begin:start].decode("latin-1"))
        begin = end
        if mark in (b";", b"\n"):
            if words := fields[0].replace("?", "? ", 1).split(maxsplit=1):
                texts = [field.strip() for field in words[1:] + fields[1:]]
                yield words[0].upper(), [*filter(None, texts), *blocks]
            fields, blocks = [], []


def header_pattern(notation: str) -> re.Pattern[str]:
    """Compile a manual's notation, such as ``[SOURce#:]VOLTage[:LEVel]?``; # is a channel."""
    symbols = {"[": "(?:", "]": ")?", "#": r"(\d{0,3})", "?": r"\?", "*": r"\*"}

    def translate(part: re.Match[str]) -> str:
        word = part[0]
        return symbols.get(word) or f"(?:{word.upper()}|{short_form(word)})"

    return re.compile(re.sub(r"[A-Za-z]+|[][#?*]", translate, notation), re.ASCII)


def short_form(keyword: str) -> str:
    """Return "CHAN1" for "CHANnel1"."""
    return re.sub("[a-z]", "", keyword)


def binary_block(data: bytes) -> bytes:
    """Return data behind a definite-length header with eight digits."""
    return b"#8%08d" % len(data) + data


def text_of(argument: Argument) -> str:
    """Return a parameter as text, without its quotes."""
    if isinstance(argument, bytes):
        raise ScpiError(-104)
    return argument.strip("\"'")


class Parameter(Protocol):
    """Reads one parameter, or raises `ScpiError`."""

    def __call__(self, argument: Argument, /) -> float | str | bool:
        """Return its value."""


@dataclass(frozen=True)
class Numeric:
    """A number within bounds, with an optional unit suffix; MIN and MAX name the bounds."""

    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    names: Mapping[str, float] | None = None
    """Further keywords, in the manual's notation, and their values."""

    def __call__(self, argument: Argument, /) -> float:
        """Return the value in the base unit."""
        text = text_of(argument).upper()
        bounds = {"MINimum": self.low, "MAXimum": self.high} if math.isfinite(self.high) else {}
        for name, value in {**bounds, **(self.names or {})}.items():
            if text in (name.upper(), short_form(name)):
                return value
        found = _NUMBER.fullmatch(text)
        if found is None:
            raise ScpiError(-224)
        value = float(found[1]) * self._multiplier(found[2])
        if not (math.isfinite(value) and self.low <= value <= self.high):
            raise ScpiError(-222)
        return value

    def _multiplier(self, suffix: str) -> float:
        if suffix in ("MHZ", "MOHM") and suffix[1:] == self.unit:
            return 1e6  # The two exceptions to "M is milli".
        prefix = suffix.removesuffix("PP").removesuffix(self.unit)
        if prefix not in _MULTIPLIERS:
            raise ScpiError(-131)
        return _MULTIPLIERS[prefix]


@dataclass(frozen=True)
class Integer(Numeric):
    """A number that is rounded to a whole one."""

    def __call__(self, argument: Argument, /) -> float:
        """Return an int, or infinity where a keyword stands for it."""
        value = super().__call__(argument)
        return round(value) if math.isfinite(value) else value


class Choice:
    """One of some keywords, given in the manual's notation and separated by bars."""

    def __init__(self, notation: str) -> None:
        self._forms = {
            form: short_form(word)
            for word in notation.split("|")
            for form in (word.upper(), short_form(word))
        }

    def __call__(self, argument: Argument, /) -> str:
        """Return the short form."""
        try:
            return self._forms[text_of(argument).upper()]
        except KeyError:
            raise ScpiError(-224) from None


def switch_or_once(argument: Argument, /) -> bool:
    """Read a switch; ONCE acts now and leaves it off."""
    return text_of(argument).upper() != "ONCE" and switch(argument)


def label(argument: Argument, /) -> str:
    """Read a short text, and return it in quotes."""
    return f'"{text_of(argument)[:_LONGEST_LABEL]}"'


def switch(argument: Argument, /) -> bool:
    """Read ON, OFF or a number."""
    return bool(Integer(names={"ON": 1, "OFF": 0})(argument))
